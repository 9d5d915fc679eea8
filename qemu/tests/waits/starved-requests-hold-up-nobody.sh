# shellcheck shell=bash
# While the disk throttles one read or write, other tasks can read, write and flush, even the same sectors,
# and the mode can change. The late read puts no stale data into the cache.
. "$TESTS/waits/lib/cgroups.sh"

null_disk irqmode=2 completion_nsec=100000 memory_backed=1
random_file old 1M
random_file page 4K
sync_cache() { dd if=/dev/null of=/dev/rcache0 conv=notrunc,fsync status=none; }

for mode in writethrough writeback; do
	echo "A read, in $mode"
	write_at /dev/nullb0 0 old
	create_plain backing=/dev/nullb0 size=16M mode=$mode
	misses=$(counter read_misses)
	hold_back /dev/nullb0
	start_held read_at /dev/rcache0 0 1M >/dev/null
	eventually is stats/read_misses -ge $((misses + 256))
	write_at /dev/rcache0 8192 page
	read_at /dev/rcache0 16K 4K | cmp -i 0:16K -n 4K - old
	sync_cache
	put verify '0 1M'
	put mode writearound
	write_at /dev/rcache0 65536 page
	still_held
	lift_limits /dev/nullb0
	assert "$(counter cached_pages)" -ge 250
	holds /dev/rcache0 8192 page
	holds /dev/rcache0 65536 page
	remove
done

echo "A write"
write_at /dev/nullb0 0 old
create_plain backing=/dev/nullb0 size=16M
holds /dev/rcache0 0 old
hold_back /dev/nullb0
start_held write_at /dev/rcache0 4096 page
eventually is stats/write_hits = 1
holds /dev/rcache0 0 old
put mode passthrough &
changer=$!
eventually is mode = passthrough
write_at /dev/rcache0 $((2 * MiB)) page
holds /dev/rcache0 $((2 * MiB)) page
sync_cache
still_held
lift_limits /dev/nullb0
wait $changer
holds /dev/rcache0 4096 page
