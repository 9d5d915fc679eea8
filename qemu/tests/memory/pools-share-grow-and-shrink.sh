# shellcheck shell=bash
# Caches in a named pool share its pages, and a private pool is unaffected. A pool grows and shrinks to its
# size setting, which cannot exceed the machine's RAM.
. "$TESTS/lib/guest.sh"

# fill N LENGTH
fill() { put sequential_cutoff 0 "$1" && read_at "/dev/rcache$1" 0 "$2" 256K >/dev/null; }
shared_pages() { echo $(($(counter cached_pages 0) + $(counter cached_pages 7))); }

create backing=/dev/vda size=8M pool=both prefetch=off policy=lru
create backing=/dev/vdb pool=both prefetch=off id=7
create backing=/dev/vdc size=4M prefetch=off
count_exactly
assert "$(get pool 0) $(get pool 7) $(get pool 1)." = "both both ."
assert "$(get size 7) $(get policy 7)" = "$((8 * MiB)) lru"
refused EEXIST "$CONTROL/create" "backing=/dev/vdd size=4M id=7"

echo "One member takes pages from the other, and none from a private pool"
fill 1 2M
private=$(counter cached_pages 1)
assert "$private" -ge 512
fill 0 6M
assert "$(counter cached_pages 0)" -ge 1536
fill 7 16M
assert "$(shared_pages)" -le 2048
assert "$(counter cached_pages 7)" -gt "$(counter cached_pages 0)"
assert "$(counter cached_pages 1)" = "$private"

echo "Growing and shrinking"
put size 32M 7
assert "$(get size 0)" = $((32 * MiB))
fill 0 16M
assert "$(counter cached_pages 0)" -ge 4096
put size 1M
has_shrunk() { [ "$(shared_pages)" -le 256 ]; }
eventually has_shrunk

echo "Members hold different data at the same offsets, and outlive each other"
fail_some_allocations
put mode writeback 0
put mode writeback 7
start_load /dev/rcache7 b.journal --span 4 --seed 2
testkit exercise /dev/rcache0 a.journal --span 4 --requests 500
remove 0
load_advances
stop_loads
remove 7
testkit verify /dev/vda a.journal
testkit verify /dev/vdb b.journal
refused EINVAL "$CONTROL/create" "backing=/dev/vda pool=both"

echo "Sizes that the machine cannot hold"
total=$(meminfo MemTotal)
refused ENOMEM "$CONTROL/create" "backing=/dev/vda size=${total}K"
refused ENOMEM /sys/block/rcache1/rcache/size 1T
assert "$(get size 1)" = $((4 * MiB))
