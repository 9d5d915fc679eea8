# shellcheck shell=bash
# Yoshida's experiment at a 64th of its size: uniform reads of 64 MiB through a cache of 42 MiB over one of 24.
# shellcheck source=qemu/bench/hit-ratios/lib.sh
. /opt/rcache/bin/lib.sh

# load OFFSET REQUESTS
load() { random_reads --norandommap --bs=64k --offset="$1" --size=64m --io_size=1t --number_ios="$2" --randseed=$RANDOM >/dev/null; }

RANDOM=1
make_null_disk empty 1024 irqmode=0
for policy in lru hotspot; do
	create id=1 backing=/dev/empty size=24M policy=lru
	create id=0 backing=/dev/rcache1 size=42M policy=$policy
	load 0 8000
	upper=$(reads 0) lower=$(reads 1)
	load 0 4000
	result "The upper cache" "policy=$policy" 'hit ratio' "$(hit_ratio "$upper" 0)"
	result "The lower cache" "policy=$policy" 'hit ratio' "$(hit_ratio "$lower" 1)"
	load 512m 18000
	upper=$(reads 0)
	load 512m 3000
	result "The upper one, after the load has moved" "policy=$policy" 'hit ratio' "$(hit_ratio "$upper" 0)"
	remove 0
	remove 1
done
