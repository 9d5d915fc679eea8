# shellcheck shell=bash
# Instructions for requests that go to the disk, beside the bare disk, dm-linear and the page cache.
# It ends with the hit ratio at which rcache is as fast as a bare disk of a given latency.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

declare -A WORK=([read]='--bs=4k --rw=randread' [write]='--bs=4k --rw=randwrite' [stream]='--bs=128k --rw=read')
declare -A COUNT=([read]=6000 [write]=6000 [stream]=2000) cost
declare -A TITLE=([read]='4 KiB reads' [write]='4 KiB writes' [stream]='128 KiB of a stream')

# QEMU's NVMe answers in the host's time. While the guest waits for it, a filler of the lowest priority
# makes system calls, each of a known length. What is left of the time was the work.
start_filler() {
	local before
	chrt -i 0 dd if=/dev/zero of=/dev/null bs=1 &
	FILLER=$!
	sleep 0.02
	before=$(clocks)
	sleep 0.1
	FILL=$(awk '{print ($3 - $1) * 1000 / ($4 - $2)}' <<<"$before $(clocks)")
}

# Prints the microseconds so far, and the filler's rounds.
clocks() {
	local rounds
	{ read -r && read -r && read -r _ rounds; } <"/proc/$FILLER/io"
	echo "${EPOCHREALTIME/./} $rounds"
}

# busy OPTION...: the instructions of one whole run of fio.
busy() {
	local before
	before=$(clocks)
	quiet_fio --randseed=$RANDOM "$@" ${BUFFERED:+--direct=0}
	awk -v fill="$FILL" '{printf "%.0f", ($3 - $1) * 1000 - ($4 - $2) * fill}' <<<"$before $(clocks)"
}

# measure NAME WORK...: at each depth, without what it takes to start fio.
measure() {
	local -A engine=([1]=psync [32]=io_uring)
	local depth work options start all
	for depth in 1 32; do
		start=''
		for work in "${@:2}"; do
			read -ra options <<<"${WORK[$work]} --ioengine=${engine[$depth]} --iodepth=$depth"
			if [ -n "${FILLER:-}" ]; then
				[ -n "$start" ] || start=$(busy "${options[@]}" --number_ios=1)
				all=$(busy "${options[@]}" --number_ios="${COUNT[$work]}")
				cost[$1 $work $depth]=$(((all - start) / COUNT[$work]))
			else
				run_fio --randseed=$RANDOM "${options[@]}" --number_ios=$((2 * COUNT[$work])) ${BUFFERED:+--direct=0}
				cost[$1 $work $depth]=$(instructions)
			fi
			result "${TITLE[$work]}, $DISK, depth $depth" "$1" instructions "${cost[$1 $work $depth]}"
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
start_filler
compare /dev/nvme0n1
kill "$FILLER"
