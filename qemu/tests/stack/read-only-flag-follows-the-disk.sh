# shellcheck shell=bash
# The cache is read only while its disk is, and rcachectl says so.
. "$TESTS/stack/lib/stack.sh"
. "$TESTS/rcachectl/lib/ctl.sh"

is_read_only() { [ "$(</sys/block/rcache0/ro)" = "$1" ]; }

random_file data 64K
random_file more 64K
mapped disk /dev/vda healthy

echo "A disk that becomes read only still gets what was written before"
create_plain backing=/dev/mapper/disk size=8M mode=writeback
write_at /dev/rcache0 1M data
says false .read_only status rcache0
blockdev --setro /dev/mapper/disk
says true .read_only status rcache0
rcachectl status | grep 'State.*ok, read-only'
must_fail write_at /dev/rcache0 1M more
blockdev --setrw /dev/rcache0
assert "$(blockdev --getro /dev/rcache0)" = 1
eventually is stats/dirty_pages = 0
holds /dev/vda 1M data
remove

echo "A disk that was read only becomes writable"
create_plain backing=/dev/mapper/disk size=8M mode=writeback
must_fail write_at /dev/rcache0 1M more
blockdev --setrw /dev/mapper/disk
hold
write_at /dev/rcache0 1M more
assert "$(counter dirty_pages)" = 16

echo "Nobody has to open the cache, and a table can be read only too"
dmsetup reload disk --readonly --table "$(dmsetup table disk)"
dmsetup resume --nolockfs disk
PATIENCE=30 eventually is_read_only 1
mapped disk /dev/vda healthy
PATIENCE=30 eventually is_read_only 0
remove
holds /dev/vda 1M more

echo "A disk that is write protected at first"
scsi_disk dev_size_mb=8 wp=1
create "backing=$disk" size=4M
says true .read_only status rcache0
echo 0 >/sys/bus/pseudo/drivers/scsi_debug/wp 2>/dev/null || echo 0 >/sys/module/scsi_debug/parameters/wp
echo 1 >"/sys/block/${disk#/dev/}/device/rescan"
write_at /dev/rcache0 1M data
holds "$disk" 1M data
