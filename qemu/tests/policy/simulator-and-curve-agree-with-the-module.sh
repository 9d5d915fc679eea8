# shellcheck shell=bash
# On one trace, the module's hit ratio matches the simulator's, and the module's hit_curve matches simulations
# of the other sizes.
# options: --cpus 2
. "$TESTS/lib/guest.sh"
. "$TESTS/policy/lib/agreement.sh"

# Skewed reads and writes of 16 to 64 KiB, with short streams among them.
awk -v requests="$(scaled 4000 40000)" 'BEGIN {
	srand(1)
	print "fio version 2 iolog\n/dev/rcache0 add\n/dev/rcache0 open"
	for (n = 0; n < requests; n++) {
		if (n % 200 < 20) print "/dev/rcache0 read", (16384 + int(n / 200) * 100 + n % 200) * 16384, 16384
		else print "/dev/rcache0", rand() < 0.2 ? "write" : "read", int(rand() ^ 4 * 2000) * 65536, 16384 * (1 + int(rand() * 4))
	}
	print "/dev/rcache0 close"
}' >iolog

agree /dev/vda 8M adaptive off
curve_agrees adaptive
if [ -n "$FULL" ]; then
	agree /dev/vda 8M s3fifo off
	curve_agrees s3fifo
	agree /dev/vda 8M hotspot off
	# How soon a prefetch completes depends on the machine's load.
	agree /dev/vda 8M lru both --thinktime=500
	curve_agrees lru
fi
