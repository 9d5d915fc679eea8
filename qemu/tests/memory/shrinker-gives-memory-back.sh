# shellcheck shell=bash
# Under memory pressure the cache frees clean pages, down to size_floor, and keeps its dirty data. Afterwards
# the cache grows again.
# options: --cpus 2 --mem 384M
. "$TESTS/lib/guest.sh"

fill_cache() {
	read_at /dev/rcache0 64M "${size}M" 1M >/dev/null
	is stats/cached_pages -ge $((size * 256 * 9 / 10))
}

# Takes all but 24 MiB of what would be free if the cache were at its floor.
squeeze() {
	local spare=$(($(counter cached_pages) * 4 - $1 * 1024))
	fallocate -l $((available - size * 1024 + spare - 24 * 1024))K /mnt/hog/file
}

mkdir -p /mnt/hog
mount -t tmpfs -o size=1G hog /mnt/hog
echo 3 >/proc/sys/vm/drop_caches
available=$(meminfo MemAvailable)
size=$((available / 2048))
floor=$((size / 4))

create_plain backing=/dev/vda "size=${size}M" mode=writeback
hold
assert "$(get size_floor)" = $((size * MiB / 8))
put size_floor ${floor}M
fail_some_allocations
eventually fill_cache
testkit exercise /dev/rcache0 journal --span 8 --mix write=1 --requests 100

squeeze $floor
note "a cache of $size MiB with a floor of $floor MiB shrank to $(($(counter cached_pages) / 256)) MiB"
assert "$(counter cached_pages)" -le $((size * 256 * 3 / 4))
testkit exercise /dev/rcache0 journal --span 8 --requests 300

echo "No pressure goes below the floor"
for _ in 1 2 3; do echo 2 >/proc/sys/vm/drop_caches; done
assert "$(counter cached_pages)" -ge $((floor * 256 * 9 / 10))
assert "$(get size)" = $((size * MiB))

rm /mnt/hog/file
eventually fill_cache
assert "$(get miss_causes | sed -n 's/^memory_pressure //p')" -gt 0
remove
testkit verify /dev/vda journal
