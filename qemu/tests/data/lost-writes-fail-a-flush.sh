# shellcheck shell=bash
# A loop device loses writes and reports the error only once, to the destager. The cache must then fail a
# flush or the removal, or repeat the writes from the mirror's log.
. "$TESTS/lib/guest.sh"

modprobe loop
random_file data 2M
random_file page 4K
mapped low /dev/vda healthy
loop=$(losetup -f --show /dev/mapper/low)

# Writes a stream that bypasses the cache and a page that is cached, while the disk below the loop device fails.
lose_writes() {
	put sequential_cutoff 64K
	put dirty_expire_ms 100
	hold
	mapped low /dev/vda failing-writes
	write_at /dev/rcache0 0 data 1M || is_told=yes
	write_at /dev/rcache0 8M page
	eventually is state = destage-failing
	mapped low /dev/vda healthy
	eventually is state = ok
}

create_plain "backing=$loop" size=16M mode=writeback
lose_writes
must_fail sync /dev/rcache0
sync /dev/rcache0
holds /dev/vda 8M page
remove

echo "If no flush comes, the removal tells"
create_plain "backing=$loop" size=16M mode=writeback
lose_writes
let_go
refused EIO $CONTROL/remove rcache0
remove

echo "With a log, no flush would come"
is_told=no
create_plain "backing=$loop" size=16M mode=writeback mirror=/dev/vdb
lose_writes
put flush 1
[ $is_told = yes ] || holds /dev/vda 0 data
remove
losetup -d "$loop"
