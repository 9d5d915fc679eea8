# shellcheck shell=bash
# Writes to 10 times as much data as the cache holds, over a 1 ms disk.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

# Prints the disk's completed writes and their sectors.
written() { awk '{print $5, $7}' "$(sysfs_of /dev/mapper/slow)/stat"; }

load=(--size=160m --bs=4k --ioengine=io_uring --iodepth=32)
for kind in ${KINDS:-rcache dm-writecache dm-writecache-pmem}; do
	slow_disk slow 192
	up "$kind" /dev/slow 16
	quiet_fio "${load[@]}" --rw=randwrite --number_ios=8192
	run_fio "${load[@]}" --rw=randwrite --number_ios=40960 --randseed=2
	result "Sustained random writes" "$kind" IOPS "$IOPS" "$HITS"
	down
done

# null_blk would split the writes before it counted them.
dmsetup create slow --table "0 $((192 * 2048)) delay /dev/ram0 0 1"
up rcache /dev/mapper/slow 16
# Otherwise the stream would go past the cache, and nothing would be written back.
echo 0 >$RCACHE/sequential_cutoff
before=$(written)
quiet_fio "${load[@]}" --size=64m --rw=write --end_fsync=1
result "Size of a sequential write-back" rcache KiB "$(awk '{print ($4 - $2) / 2 / ($3 - $1)}' <<<"$before $(written)")"
down
