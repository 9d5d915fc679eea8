# shellcheck shell=bash
# ext4 writes a tree of small files in bios of a few KiB, and with a small journal it waits after each
# few. Through a cache, a slow disk gets about as few commands for them as it does alone.
# needs: stock
# options: --icount
. "$TESTS/lib/guest.sh"

# unpack DEVICE: prints the writes that the disk has had for it.
unpack() {
	local before file
	mkfs.ext4 -qF -b 4096 -J size=16 -E nodiscard,lazy_itable_init=0 "$1"
	mount "$1" /mnt/tree
	for file in {1..1500}; do echo "$file" >/mnt/tree/"$file"; done
	before=$(disk_stat /dev/nullb0 writes)
	sync -f /mnt/tree
	echo $(($(disk_stat /dev/nullb0 writes) - before))
	umount /mnt/tree
}

mkdir /mnt/tree
modprobe null_blk gb=1 memory_backed=1 irqmode=2 completion_nsec=5000000 hw_queue_depth=2
echo mq-deadline >/sys/block/nullb0/queue/scheduler
echo 64 >/sys/block/nullb0/queue/nr_requests
bare=$(unpack /dev/nullb0)
create backing=/dev/nullb0 size=32M
cached=$(unpack /dev/rcache0)
note "$cached writes through the cache, $bare without"
assert "$cached" -gt 0
assert "$cached" -le $((2 * bare))
