# shellcheck shell=bash
# Instructions for requests that go to the disk, beside the bare disk, dm-linear and the page cache.
# It ends with the hit ratio at which rcache is as fast as a bare disk of a given latency.
#
# The disk is null_blk, inside the guest. A disk that QEMU emulates answers in the host's time, and the
# guest's clock would count that wait as instructions.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

declare -A WORK=([read]='--bs=4k --rw=randread' [write]='--bs=4k --rw=randwrite' [stream]='--bs=128k --rw=read')
declare -A COUNT=([read]=12000 [write]=12000 [stream]=4000) cost
declare -A TITLE=([read]='4 KiB reads' [write]='4 KiB writes' [stream]='128 KiB of a stream')

# measure NAME WORK...: at each depth.
measure() {
	local -A engine=([1]=psync [32]=io_uring)
	local depth work options
	for depth in 1 32; do
		for work in "${@:2}"; do
			read -ra options <<<"${WORK[$work]} --ioengine=${engine[$depth]} --iodepth=$depth"
			run_fio --randseed=$RANDOM "${options[@]}" --number_ios="${COUNT[$work]}" ${BUFFERED:+--direct=0}
			cost[$1 $work $depth]=$(instructions)
			result "${TITLE[$work]}, null_blk, depth $depth" "$1" instructions "${cost[$1 $work $depth]}"
		done
	done
}

compare() {
	up disk "$1"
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
	[ "${KINDS:-}" != rcache ] || return 0
	# It only remaps, which is the least that a peer does for a miss.
	up dm-cache-cleaner "$1" 16
	measure 'dm-cache, cleaner' read write stream
	down
}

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
