# shellcheck shell=bash
# A volume moves to a disk with 4 KiB logical blocks. Dirty 512-byte sectors still reach the new disk, and
# writes below 4 KiB fail from then on.
. "$TESTS/lib/guest.sh"

random_file data 8K
random_file sector 512
write_at /dev/vda 0 data
write_at /dev/vde 0 data
dmsetup create volume --table "0 131072 linear /dev/vda 0"
create_plain backing=/dev/mapper/volume size=16M mode=writeback
hold
read_at /dev/rcache0 0 4K >/dev/null
for offset in 1 8; do
	write_at /dev/rcache0 $((offset * 512)) sector
	dd if=sector of=data bs=512 seek=$offset conv=notrunc status=none
done
table volume "0 131072 linear /dev/vde 0"
assert "$(blockdev --getss /dev/rcache0)" = 4096
must_fail write_at /dev/rcache0 512 sector
holds /dev/rcache0 0 data
sync /dev/rcache0
holds /dev/vde 0 data
