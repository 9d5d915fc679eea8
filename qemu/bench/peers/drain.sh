# shellcheck shell=bash
# The waits that dirty data causes: an fsync after a burst, the slowest of steady writes, and a replay.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

FIO=("${FIO[@]/--gtod_reduce=1/--lat_percentiles=1}")

# milliseconds COMMAND...
milliseconds() {
	local start=${EPOCHREALTIME/./}
	"$@" >/dev/null
	echo $(((${EPOCHREALTIME/./} - start) / 1000))
}
tell() { echo "$2" >"$1"; }
random=(--bs=4k --rw=randwrite --ioengine=libaio --iodepth=16)

null_disk serial 16384 irqmode=2 completion_nsec=5000000 hw_queue_depth=1
for size in 256 4096; do
	up rcache /dev/serial $size
	quiet_fio "${random[@]}" --time_based --runtime=5s
	result "An fsync after a burst, 5 ms disk" "rcache of $size MiB" ms \
		"$(milliseconds dd if=/dev/zero of="$DEVICE" bs=4k count=1 oflag=direct conv=fsync status=none)"
	down
done

null_disk steady 1024 irqmode=2 completion_nsec=4000000 hw_queue_depth=4
for kind in rcache dm-writecache; do
	up $kind /dev/steady 16
	run_fio "${random[@]}" --time_based --runtime=20s
	result "The slowest of steady writes, 4 ms disk" $kind ms \
		"$(jq '.jobs[0].write.lat_ns.max / 1e6' <<<"$REPORT")" "${IOPS%.*} IOPS"
	down
done

null_disk data 64 irqmode=2 completion_nsec=5000000 hw_queue_depth=4
table() {
	dmsetup reload disk --table "0 $((64 * 2048)) $1"
	dmsetup resume --nolockfs disk
}
dmsetup create disk --table "0 $((64 * 2048)) linear /dev/data 0"

# recovery LOG DESCRIPTION: fills 1 GiB of the log with writes to 64 MiB, and replays that.
recovery() {
	local title="Recovery from 1 GiB of log $2" used
	up rcache /dev/mapper/disk 256
	tell $RCACHE/dirty_drain_ms 0
	tell $RCACHE/dirty_expire_ms 3600000
	quiet_fio "${random[@]}" --norandommap=0
	result "$title" 'writing back 64 MiB' ms "$(milliseconds tell $RCACHE/flush 1)"
	tell $RCACHE/mirror "$1"
	while used=$(($(<$RCACHE/stats/mirror_used_bytes) >> 20)) && [ $used -lt 1024 ]; do
		quiet_fio "${random[@]}" --iodepth=32 --randseed=$RANDOM --number_ios=16384
	done
	# The owner dies.
	table error
	tell /sys/kernel/rcache/remove 'rcache0 force'
	table 'linear /dev/data 0'
	result "$title" 'reading the log' ms \
		"$(milliseconds dd if="$1" of=/dev/null bs=1M count=$used iflag=direct status=none)"
	result "$title" replay ms \
		"$(milliseconds tell /sys/kernel/rcache/create "backing=/dev/mapper/disk size=256M mirror=$1 recover=1")"
	down
}

# A log is reclaimed from five eighths on.
null_disk memory 1792 memory_backed=1
recovery /dev/memory 'in RAM'
null_disk link 1792 memory_backed=1 mbps=1000
recovery /dev/link 'at 1000 MiB/s'
