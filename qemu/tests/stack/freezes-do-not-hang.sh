# shellcheck shell=bash
# A freeze of the backing device succeeds or fails, but never hangs: with a failing disk, with a lost mirror,
# during a removal, and under memory pressure.
# options: --cpus 2 --mem 384M
. "$TESTS/stack/lib/stack.sh"

cycle() { dmsetup suspend disk && dmsetup resume disk; }

mapped low /dev/vda healthy
dmsetup create disk --table "0 $((256 * 2048)) linear /dev/mapper/low 0"
make_filesystem ext4 /dev/mapper/disk

echo "A failing disk fails the freeze, and leaves the file system alone"
create_plain backing=/dev/mapper/disk size=16M mode=writeback
mount -o commit=3600,noinit_itable /dev/rcache0 /mnt/live
random_file data 256K
dd if=data of=/mnt/live/file bs=64K oflag=direct status=none
mapped low /dev/vda failing-writes
must_fail dmsetup suspend disk
logged 'cannot be frozen: dirty data cannot be written'
touch /mnt/live/not-frozen
mapped low /dev/vda healthy
cycle
cmp data /mnt/live/file
umount /mnt/live

echo "With nothing dirty, a failing table can still be replaced"
put flush 1
table disk "0 $((256 * 2048)) error"
dmsetup reload disk --table "0 $((256 * 2048)) linear /dev/mapper/low 0"
dmsetup resume disk

echo "A frozen cache is not removed"
dmsetup suspend disk
refused EBUSY "$CONTROL/remove" rcache0
dmsetup resume disk
remove

echo "A lost mirror fails the freeze"
dmsetup create log --table "0 32768 linear /dev/vdb 0"
create_plain backing=/dev/mapper/disk size=16M mode=writeback mirror=/dev/mapper/log
mount /dev/rcache0 /mnt/live
table log "0 32768 error"
eventually is state = mirror-lost
must_fail dmsetup suspend disk
put mirror_release 1
cycle
umount /mnt/live
remove

echo "Against creations and removals"
while [ ! -e enough ]; do cycle; done &
freezer=$!
for _ in $(seq "$(scaled 6 40)"); do
	create backing=/dev/mapper/disk size=4M mode=writeback
	write_at /dev/rcache0 255M data
	eventually sh -c "echo rcache0 >$CONTROL/remove" 2>/dev/null
done
touch enough
wait $freezer
holds /dev/vda 255M data

echo "The disk is free when a removal ends, even if a sync that waited for it has not run since"
create backing=/dev/mapper/disk size=4M mode=writeback
mapped low /dev/vda slow 200
taskset -c 0 sh -c 'until [ -e synced ]; do blockdev --flushbufs /dev/mapper/disk; done' &
syncer=$!
for _ in 1 2 3; do
	write_at /dev/rcache0 255M data
	taskset -c 0 chrt --fifo 1 sh -c "echo rcache0 >$CONTROL/remove &&
		echo backing=/dev/mapper/disk size=4M mode=writeback >$CONTROL/create"
done
touch synced
wait $syncer
mapped low /dev/vda healthy
remove

echo "Under memory pressure"
make_filesystem ext4 /dev/mapper/disk
create backing=/dev/mapper/disk size=32M mode=writeback
put sequential_cutoff 0
mount /dev/rcache0 /mnt/live
mkdir -p /mnt/hog
mount -t tmpfs -o size=1G,noswap hog /mnt/hog
echo 3 >/proc/sys/vm/drop_caches
fallocate -l $(($(meminfo MemAvailable) - 56 * 1024))K /mnt/hog/file
dd if=/dev/zero of=/mnt/live/large bs=1M count="$(scaled 64 200)" status=none &
writer=$!
cycles=0
while kill -0 $writer 2>/dev/null || [ $cycles = 0 ]; do
	cycle
	cycles=$((cycles + 1))
	sleep 0.5
done
wait $writer
umount /mnt/hog /mnt/live
remove
check_filesystem ext4 /dev/mapper/disk
