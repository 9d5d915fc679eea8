# shellcheck shell=bash
# Random writes with an fsync after each, in front of a disk that takes 5 ms.
# Every cache has RAM to commit to: 64 MiB, or for bcache enough for its default
# buckets. The arguments, if any, pick the caches.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

null_disk slow 256 memory_backed=1 irqmode=2 completion_nsec=5000000 hw_queue_depth=32

measure() {
	local jobs
	for jobs in 1 8; do
		run_fio --size=16m --bs=4k --rw=randwrite --ioengine=psync --fsync=1 --time_based --runtime=1s --numjobs=$jobs
		result "write and fsync, 5 ms disk, jobs: $jobs" "$1" IOPS "$IOPS" "${HITS%%;*}"
	done
}

up disk /dev/slow
measure 'no cache'

[ $# != 0 ] || set -- rcache dm-writecache dm-writecache-pmem dm-cache bcache
for kind; do
	if [ "$kind" = bcache ]; then up bcache /dev/slow 512; else up "$kind" /dev/slow 64; fi
	warm 16
	sync "$DEVICE"
	if [ "$kind" = rcache ]; then
		measure 'rcache, no mirror'
		part /dev/ram1 64 >$RCACHE/mirror
		for sync in write flush; do
			echo $sync >$RCACHE/mirror_sync
			measure "rcache, mirror_sync=$sync"
		done
	else
		measure "$kind"
	fi
	down
done
