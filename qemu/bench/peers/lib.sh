# shellcheck shell=bash
# Sets up rcache and its peers in the guest, and runs fio.
# shellcheck source=qemu/bench/lib/guest.sh
. /opt/rcache/bin/guest.sh

# shellcheck disable=SC2034 # For the benchmarks.
CACHES=(rcache dm-writecache dm-writecache-pmem dm-cache bcache)
# Without a 4 KiB `memcpy` in fio itself, or a clock reading for each request.
FIO=(--name=bench --output-format=json --direct=1 --norandommap --gtod_reduce=1 --scramble_buffers=0)

# bcache keeps its superblock before the data.
BCACHE_OFFSET_MIB=1

modprobe -a dm-writecache dm-cache-smq bcache nd_e820 nd_pmem
modprobe brd rd_nr=3 rd_size=$((1 << 20))

sysfs_of() { stat -Lc /sys/dev/block/%Hr:%Lr "$1"; }

# minimal_queue DEVICE|SYSFS-DIRECTORY: turns off what the block layer adds, where the device has it.
minimal_queue() {
	local queue=$1/queue setting
	[ -d "$1" ] || queue=$(sysfs_of "$1")/queue
	for setting in scheduler=none nomerges=2 wbt_lat_usec=0 iostats=0; do
		# Turning off a write throttle that is not there would add one.
		[ "$(cat "$queue/${setting%=*}" 2>/dev/null || echo 0)" = "${setting#*=}" ] ||
			{ echo "${setting#*=}" >"$queue/${setting%=*}"; } 2>/dev/null || true
	done
}

# null_disk NAME MIB [ATTRIBUTE=VALUE]...: makes /dev/NAME.
null_disk() {
	make_null_disk "$1" "$2" blocksize=4096 max_sectors=2048 irqmode=0 "submit_queues=$(nproc)" hw_queue_depth=128 "${@:3}"
	minimal_queue "/dev/$1"
}

# slow_disk NAME MIB: holds data, and takes 1 ms for each of up to 32 requests at once.
slow_disk() { null_disk "$1" "$2" memory_backed=1 irqmode=2 completion_nsec=1000000 hw_queue_depth=32; }

up_bcache() {
	local cache sysfs setting bucket=512
	# Its journal and index take room beside the data.
	cache=$(part /dev/ram1 $(($2 + 8)))
	# Its default bucket is the cheapest, but it needs more than 512 of them.
	while [ $((($2 + 8) * 1024 / bucket)) -le 512 ]; do bucket=$((bucket / 2)); done
	make-bcache --writeback --block 4k --bucket ${bucket}k --data-offset $((BCACHE_OFFSET_MIB * 2048)) \
		-B "$1" -C "$cache" >/dev/null
	echo "$cache" >/sys/fs/bcache/register
	echo "$1" >/sys/fs/bcache/register
	DEVICE=$(echo /dev/bcache[0-9]*)
	sysfs=/sys/block/${DEVICE##*/}/bcache
	for setting in sequential_cutoff=0 cache/congested_{read,write}_threshold_us=0 writeback_percent=40; do
		echo "${setting#*=}" >"$sysfs/${setting%=*}"
	done
}

# attach KIND BACKING MIB: a write-back cache of MIB in RAM, as $DEVICE. rcache keeps its other defaults.
attach() {
	local sectors table='' policy=smq
	KIND=$1 DEVICE=/dev/mapper/cached sectors=$(blockdev --getsz "$2")
	dd if=/dev/zero of=/dev/ram1 bs=2M count=1 oflag=direct status=none
	case $1 in
	rcache)
		echo "backing=$2 size=$3M mode=writeback" >/sys/kernel/rcache/create
		DEVICE=/dev/rcache0
		;;
	bcache) up_bcache "$2" "$3" ;;
	dm-writecache) table="writecache s $2 $(part /dev/ram1 "$3") 4096 0" ;;
	dm-writecache-pmem) table="writecache p $2 $(part /dev/pmem0 "$3") 4096 0" ;;
	dm-cache*)
		# This policy promotes nothing.
		[ "$1" != dm-cache-cleaner ] || policy=cleaner
		dd if=/dev/zero of=/dev/ram2 bs=64k count=1 oflag=direct status=none
		table="cache /dev/ram2 $(part /dev/ram1 "$3") $2 64 2 metadata2 writeback $policy 2 migration_threshold 1000000"
		;;
	*) DEVICE=$2 ;;
	esac
	[ -z "$table" ] || dmsetup create cached --table "0 $sectors $table"
}

# up KIND BACKING MIB: the same on a blank disk, and without what the block layer adds.
up() {
	dd if=/dev/zero of="$2" bs=64k count=1 oflag=direct status=none
	attach "$@"
	minimal_queue "$DEVICE"
}

# part DISK MIB: a blank partition of that size, which costs nothing on the I/O path.
part() {
	printf 'label: dos\nstart=2048, size=%d\n' $(($2 * 2048)) | sfdisk -q --wipe-partitions=always "$1"
	dd if=/dev/zero of="$1p1" bs=64k count=1 oflag=direct status=none
	echo "$1p1"
}

down() {
	local set
	case $KIND in
	rcache) echo rcache0 >/sys/kernel/rcache/remove ;;
	dm-*) dmsetup remove --retry cached ;;
	bcache)
		set=$(realpath "/sys/block/${DEVICE##*/}/bcache/cache")
		echo 1 >"/sys/block/${DEVICE##*/}/bcache/stop"
		echo 1 >"$set/stop"
		while [ -e "$set" ] || [ -e "$DEVICE" ]; do sleep 0.1; done
		sleep 1
		;;
	esac
}

# Prints the cache's own counts of hits and of all lookups.
lookups() {
	local status stats
	case $KIND in
	rcache)
		status=$(cat $RCACHE/stats/{read,write}_{hits,misses} | xargs)
		awk '{print $1 + $3, $1 + $2 + $3 + $4}' <<<"$status"
		;;
	dm-writecache*) dmsetup status cached | awk '{print $9 + $11 + $12, $8 + $10}' ;;
	dm-cache*) dmsetup status cached | awk '{print $8 + $10, $8 + $9 + $10 + $11}' ;;
	bcache)
		# It counts only reads, and adds them up every few seconds.
		sleep 15
		stats=/sys/block/${DEVICE##*/}/bcache/stats_total
		cat "$stats"/cache_{hits,misses,bypass_hits,bypass_misses} | xargs | awk '{print $1, $1 + $2 + $3 + $4}'
		;;
	*) echo 0 0 ;;
	esac
}

# The nanoseconds that rcache's manager has run.
manager_time() { [ "$KIND" != rcache ] || cut -d ' ' -f 1 "/proc/$(pgrep rcache-manager)/schedstat"; }

# run_fio OPTION...: sets $REPORT to fio's report, $IOPS, and $HITS to the share of hits in words.
# shellcheck disable=SC2034 # For the benchmarks.
run_fio() {
	local before after managed
	before=$(lookups) managed=$(manager_time)
	REPORT=$(fio "${FIO[@]}" --filename="$DEVICE" --group_reporting "$@")
	after=$(lookups)
	IOPS=$(jq '.jobs[0] | .read.iops + .write.iops' <<<"$REPORT")
	HITS=$(awk '$4 > $2 {printf "%.1f%% hits", 100 * ($3 - $1) / ($4 - $2)}' <<<"$before $after")
	[ "$KIND" != rcache ] ||
		HITS+=$(awk '{printf "; the manager takes %d a page", ($6 - $5) / ($4 - $2)}' <<<"$before $after $managed $(manager_time)")
	[ -n "$HITS" ] || [ "$KIND" != bcache ] || HITS="$(<"/sys/block/${DEVICE##*/}/bcache/stats_total/bypassed") bypassed"
}

# quiet_fio OPTION...: prepares a device.
quiet_fio() { fio "${FIO[@]}" --filename="$DEVICE" "$@" >/dev/null; }

# With one instruction to the nanosecond, this counts every thread's work.
instructions() { awk '{print 1e9 / $1}' <<<"$IOPS"; }

# warm MIB: gets the first MIB into the cache. dm-cache promotes only what is used again and again.
warm() {
	local round rounds=1
	[ "$KIND" != dm-cache ] || rounds=40
	for ((round = 0; round < rounds; round++)); do
		quiet_fio --size="$1m" --bs=4k --rw=randwrite --norandommap=0 --ioengine=psync --randseed=$round
		[ "$KIND" = dm-cache ] || break
		[ "$(dmsetup status cached | awk '{print $7 + 0}')" -lt $(($1 * 32)) ] || break
		sleep 1
	done
}

# backing_for KIND: the disk that holds the data in a benchmark of hits.
backing_for() {
	case $1 in
	null_blk) null_disk empty 64 && echo /dev/empty ;;
	null_blk-memory) null_disk memory 64 memory_backed=1 && echo /dev/memory ;;
	*) echo /dev/ram0 ;;
	esac
}
