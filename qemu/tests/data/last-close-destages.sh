# shellcheck shell=bash
# Without a mirror, the last close of the cache writes back all dirty data. The close does not wait for a
# failing disk.
. "$TESTS/lib/guest.sh"

random_file data 1M
mapped disk /dev/vda healthy
create_plain backing=/dev/mapper/disk size=16M mode=writeback
hold
write_at /dev/rcache0 0 data
assert "$(counter dirty_pages)" = 256
let_go
holds /dev/vda 0 data
dd if=data of=/dev/rcache0 bs=1M seek=1 status=none
holds /dev/vda 1M data

mapped disk /dev/vda failing-writes
write_at /dev/rcache0 2M data
assert "$(get state) $(counter dirty_pages)" = "destage-failing 256"
mapped disk /dev/vda healthy
remove
holds /dev/vda 2M data
