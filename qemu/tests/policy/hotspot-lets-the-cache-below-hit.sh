# shellcheck shell=bash
# Yoshida's experiment, scaled from 4 GiB to 32 MiB (256 MiB in the long form): uniform reads through two
# stacked caches. The lower cache hardly hits if the upper one uses lru, and nearly always hits if it uses
# hotspot. hotspot also adapts when the load moves.
# options: --cpus 2
. "$TESTS/lib/guest.sh"
. "$TESTS/policy/lib/reads.sh"

scale=$(scaled 1 8)
request=$((64 * scale))K

# load OFFSET REQUESTS SEED
load() {
	random_reads --norandommap --bs="$request" --offset="$1" --size=$((32 * scale))M \
		--io_size=1T --number_ios="$2" --randseed="$3"
}

# measure POLICY REQUESTS: sets $upper and $lower, the hit ratios after REQUESTS reads of warm-up.
measure() {
	create id=1 backing=/dev/nullb0 size=$((12 * scale))M policy=lru
	create id=0 backing=/dev/rcache1 size=$((21 * scale))M "policy=$1"
	load 0 "$2" 1
	mark 0
	mark 1
	load 0 2000 2
	upper=$(hit_permille 0) lower=$(hit_permille 1)
	note "$1: the upper cache hits $upper per mille, the lower one $lower"
}

modprobe null_blk irqmode=0
measure lru 1500
assert "$lower" -lt 100
upper_with_lru=$upper
remove 0
remove 1

measure hotspot 4000
assert "$lower" -ge 920
assert "$upper" -ge $((upper_with_lru - 50))

load 512M 9000 3
mark
load 512M 1500 4
note "after the load has moved: $(hit_permille) per mille"
assert "$(hit_permille)" -ge $((upper_with_lru - 60))
