# shellcheck shell=bash
# Instructions for requests that go to the disk, beside the bare disk, dm-linear and the page cache.
# It ends with the hit ratio at which rcache is as fast as a bare disk of a given latency.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

declare -A WORK=(
	[read]='--bs=4k --rw=randread --number_ios=6000'
	[write]='--bs=4k --rw=randwrite --number_ios=6000'
	[stream]='--bs=128k --rw=read --size=256m'
) TITLE=([read]='4 KiB reads' [write]='4 KiB writes' [stream]='128 KiB of a stream') cost

# measure NAME WORK...: at each depth.
measure() {
	local depth work engine busy
	for depth in 1 32; do
		for work in "${@:2}"; do
			engine=psync
			[ $depth = 1 ] || engine=io_uring
			read -ra options <<<"${WORK[$work]}"
			REPORT=$(fio "${FIO[@]}" --filename="$DEVICE" --ioengine=$engine --iodepth=$depth \
				--randseed=$RANDOM "${options[@]}" ${BUFFERED:+--direct=0 --fadvise_hint=1})
			busy=$(jq '.jobs[0] | 1e9 / (.read.iops + .write.iops)' <<<"$REPORT")
			cost[$1 $work $depth]=$busy
			result "${TITLE[$work]}, $DISK, depth $depth" "$1" instructions "$busy"
		done
	done
}

compare() {
	local kind
	DEVICE=$1
	minimal_queue "$1"
	measure 'bare disk' read write stream
	BUFFERED=1 measure 'page cache' read
	dmsetup create linear --table "0 $(blockdev --getsz "$1") linear $1 0"
	DEVICE=/dev/mapper/linear
	minimal_queue $DEVICE
	measure dm-linear read write stream
	dmsetup remove --retry linear

	up rcache "$1" 16
	echo writethrough >$RCACHE/mode
	quiet_fio --bs=4k --rw=randread --number_ios=12000
	measure 'rcache, writethrough' read write stream
	echo passthrough >$RCACHE/mode
	measure 'rcache, passthrough' read write stream
	down
	# It only remaps, which is the least that a peer does for a miss.
	for kind in ${KINDS:-dm-cache-cleaner}; do
		[ "$kind" != rcache ] || continue
		up "$kind" "$1" 16
		measure "$kind" read write stream
		down
	done
}

DISK=null_blk
null_disk empty 4096
compare /dev/empty

up rcache /dev/ram0 64
warm 16
run_fio --size=16m --bs=4k --rw=randread --ioengine=psync --number_ios=20000
hit=$(instructions)
down
# A hit saves the disk's latency and its share of the bare request, and a miss adds its overhead.
for microseconds in 20 80; do
	result "Hit ratio that breaks even" "a disk of $microseconds µs" percent \
		"$(awk '{bare = $1 + $4 * 1000; over = $2 - $1; print 100 * over / (over + bare - $3)}' \
			<<<"${cost[bare disk read 1]} ${cost[rcache, writethrough read 1]} $hit $microseconds")"
done

DISK=NVMe
modprobe nvme
until [ -b /dev/nvme0n1 ]; do sleep 0.1; done
compare /dev/nvme0n1
