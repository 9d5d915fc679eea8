# shellcheck shell=bash
# RAM and the tier return no stale data after a write directly to the backing device, or after that device
# shrinks and grows again at once. Ordinary use of the device does not empty them.
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

random_file old 4M
random_file new 4M
random_file sector 512
write_at /dev/vda 0 old 1M
dmsetup create disk --table "0 16384 linear /dev/vda 0"
create_plain backing=/dev/mapper/disk size=2M mode=writeback
add_members 8 one
fill() {
	read_at /dev/rcache0 0 4M 64K >/dev/null
	eventually is_quiet
	assert "$(tier_total used)" -gt 256
}
put tier_cutoff 1G

echo "Its own writes, readers of the disk, and a snapshot"
fill
write_at /dev/rcache0 6M sector
blkdiscard -qfz -o 7M -l 1M /dev/rcache0 2>/dev/null
read_at /dev/mapper/disk 0 1M >/dev/null
: 3<>/dev/mapper/disk
dmsetup suspend disk
dmsetup resume disk
assert "$(disk_pages read_at /dev/rcache0 0 4M 64K)" -le 64

echo "A buffered write to the disk, beside dirty data"
hold
write_at /dev/rcache0 $((4 * MiB - 512)) sector
dd if=new of=/dev/mapper/disk bs=1M conv=notrunc status=none
dd if=sector of=new bs=512 seek=8191 conv=notrunc status=none
holds /dev/rcache0 0 new
let_go
holds /dev/vda 0 new

echo "A shrink that is undone at once"
eventually is_quiet
fill
write_at /dev/vdc 0 old 1M
table disk "0 2048 linear /dev/vda 0"
printf '0 2048 linear /dev/vda 0\n2048 14336 linear /dev/vdc 0\n' | dmsetup reload disk
dmsetup resume --nolockfs disk
has_regrown() { [ "$(blockdev --getsz /dev/rcache0)" = 16384 ]; }
eventually has_regrown
holds /dev/rcache0 1M old
