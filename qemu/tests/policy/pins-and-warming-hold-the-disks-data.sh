# shellcheck shell=bash
# Pinned ranges are loaded in the background, even after the disk has failed for a while, and no policy evicts
# them. A list of extents warms a new cache.
. "$TESTS/lib/guest.sh"
. "$TESTS/policy/lib/reads.sh"

SYSFS=/sys/block/rcache0/rcache

# served_from_ram: whether the data is right, and read without a miss.
served_from_ram() {
	mark
	holds /dev/rcache0 64M data
	assert "$(hit_permille)" = 1000
}

random_file data 2M
write_at /dev/vda 64M data
mapped disk /dev/vda healthy
create backing=/dev/mapper/disk size=4M prefetch=off
count_exactly
put sequential_cutoff 0
put drop 1

refused ENOSPC $SYSFS/pin '0 4100K'
refused ERANGE $SYSFS/pin '1G 4K'
mapped disk /dev/vda failing
put pin '64M 2M'
eventually is stats/io_errors -gt 0
mapped disk /dev/vda healthy
eventually is stats/cached_pages -eq 512
assert "$(get pin)" = "$((64 * MiB)) $((2 * MiB))"
refused ENOSPC $SYSFS/size 1M

for policy in lru hotspot adaptive; do
	put policy $policy
	read_at /dev/rcache0 128M 12M 256K >/dev/null
	served_from_ram
done
put drop 1
put extents 0
get extents >list
assert "$(<list)" = "$(get pin)"

put unpin '0 1G'
assert "$(get pinned_bytes)" = 0
put policy lru
read_at /dev/rcache0 128M 12M 256K >/dev/null
mark
holds /dev/rcache0 64M data
assert "$(hit_permille)" = 0
remove

create backing=/dev/mapper/disk size=4M prefetch=off
count_exactly
put warm "$(<list)"
refused ENOSPC $SYSFS/warm '128M 8M'
assert "$(counter evictions)" = 0
served_from_ram
