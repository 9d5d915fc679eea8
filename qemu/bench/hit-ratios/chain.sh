# shellcheck shell=bash
# Passes over a chain of 1,024 scattered 16 KiB reads, with 1 ms between them, through a 4 MiB cache on a 5 ms disk.
# shellcheck source=qemu/bench/hit-ratios/lib.sh
. /opt/rcache/bin/lib.sh

make_null_disk slow 16 irqmode=2 completion_nsec=5000000
for prefetch in off markov; do
	create backing=/dev/slow size=4M prefetch=$prefetch
	for pass in 1 2 3; do
		# With one seed, fio reads every block once, in the same order each time.
		result "Pass $pass" "prefetch=$prefetch" ms "$(random_reads --bs=16k --randseed=1 --thinktime=1000)"
	done
	remove
done
