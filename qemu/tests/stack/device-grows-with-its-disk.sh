# shellcheck shell=bash
# When the disk grows, the cached device grows too, even if the old end was in the middle of a page.
. "$TESTS/lib/guest.sh"

has_sectors() { [ "$(</sys/block/rcache0/size)" = "$1" ]; }

random_file data 2M
write_at /dev/vda 0 data
dmsetup create disk --table "0 2051 linear /dev/vda 0"
create_plain backing=/dev/mapper/disk size=8M mode=writeback
read_at /dev/rcache0 1M 1536 >/dev/null
random_file sector 512
write_at /dev/rcache0 $((MiB + 512)) sector
dd if=sector of=data bs=512 seek=2049 conv=notrunc status=none

echo "While it is open"
exec 3</dev/rcache0
dmsetup reload disk --table "0 16384 linear /dev/vda 0"
dmsetup resume disk
PATIENCE=30 eventually has_sectors 16384
exec 3<&-
holds /dev/rcache0 0 data
write_at /dev/rcache0 6M data
remove
holds /dev/vda 0 data
holds /dev/vda 6M data

echo "While it is idle, on a loop device"
truncate -s 4M file
loop=$(losetup -f --show file)
create "backing=$loop" size=1M
truncate -s 8M file
losetup -c "$loop"
PATIENCE=30 eventually has_sectors 16384
write_at /dev/rcache0 6M data
holds "$loop" 6M data
