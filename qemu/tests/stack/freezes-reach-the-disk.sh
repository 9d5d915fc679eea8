# shellcheck shell=bash
# A frozen cache has everything on its disk, mirror or not: frozen from below by
# the device mapper or from above by fsfreeze, whole, in partitions or stacked.
. "$TESTS/stack/lib/stack.sh"

# frozen_copy ext4|xfs NAME [OFFSET_MIB]: checks the disk as it is now, through a
# snapshot that takes the check's own writes.
frozen_copy() {
	local start=$((${3:-0} * 2048)) view
	view=$(losetup -fr --show --direct-io=on /dev/vda)
	dmsetup create part --readonly --table "0 $((320 * 2048)) linear $view $start"
	dmsetup create copy --table "0 $((320 * 2048)) snapshot /dev/mapper/part /dev/vdc N 64"
	has_files "$1" /dev/mapper/copy "$2"
	dmsetup remove copy part
	losetup -d "$view"
}

# from_below ext4|xfs NAME [OFFSET_MIB]
from_below() {
	fresh_files /mnt/live "$2"
	dmsetup suspend disk
	assert "$(counter dirty_pages)" = 0
	frozen_copy "$@"
	dmsetup resume disk
	touch /mnt/live/thawed
}

# from_above ext4|xfs NAME [OFFSET_MIB]
from_above() {
	fresh_files /mnt/live "$2"
	sync -f /mnt/live
	[ "$(get mirror)" = none ] || assert "$(counter dirty_pages)" -gt 0
	fsfreeze -f /mnt/live
	assert "$(counter dirty_pages)" = 0
	frozen_copy "$@"
	fsfreeze -u /mnt/live
}

writes_back_again() {
	dd if=/dev/urandom of=/mnt/live/more bs=64K count=1 oflag=direct status=none
	[ "$(counter dirty_pages)" -gt 0 ]
}

both_ways() {
	from_below "$1" "below$RANDOM" "${2:-0}"
	eventually writes_back_again
	from_above "$1" "above$RANDOM" "${2:-0}"
	eventually writes_back_again
}

dmsetup create disk --table "0 $((700 * 2048)) linear /dev/vda 0"
dmsetup create log --table "0 $((160 * 2048)) linear /dev/vdb 0"

for setup in xfs:/dev/mapper/log $(scaled '' 'ext4:/dev/mapper/log ext4:none xfs:none'); do
	echo "$setup"
	dmsetup create small --table "0 $((320 * 2048)) linear /dev/vda 0"
	make_filesystem "${setup%:*}" /dev/mapper/small
	dmsetup remove small
	create_plain backing=/dev/mapper/disk size=64M mode=writeback "mirror=${setup#*:}"
	mount /dev/rcache0 /mnt/live
	both_ways "${setup%:*}"
	umount /mnt/live
	remove
done

echo "On the second of two mounted partitions"
create_plain backing=/dev/mapper/disk size=64M mode=writeback mirror=/dev/mapper/log
printf '1M,16M\n32M,320M\n' | sfdisk -q --wipe always /dev/rcache0 >/dev/null
mkdir -p /mnt/first
make_filesystem ext4 /dev/rcache0p1
make_filesystem ext4 /dev/rcache0p2
mount /dev/rcache0p1 /mnt/first
mount /dev/rcache0p2 /mnt/live
both_ways ext4 32
umount /mnt/first /mnt/live

echo "Through a second cache"
create backing=/dev/rcache0p2 size=16M mode=writeback id=1
mount /dev/rcache1 /mnt/live
from_below ext4 stacked-below 32
from_above ext4 stacked-above 32

echo "blockdev --flushbufs on the disk syncs what is mounted above"
fresh_files /mnt/live flushed
blockdev --flushbufs /dev/mapper/disk
assert "$(meminfo Dirty)" -lt 512
assert "$(counter dirty_pages) $(counter dirty_pages 1)" = "0 0"
