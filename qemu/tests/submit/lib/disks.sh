# shellcheck shell=bash
# What the tests of submission start with: null_blk disks, and the kernel's tracepoints.
. "$TESTS/lib/guest.sh"

TRACING=/sys/kernel/tracing

# null_disk [PARAMETER=VALUE]...: makes /dev/nullb0 afresh, with no scheduler.
null_disk() {
	[ ! -e /sys/module/null_blk/initstate ] || rmmod null_blk
	modprobe null_blk gb=1 max_sectors=2048 "$@"
	echo none >/sys/block/nullb0/queue/scheduler
}

# job OPTION...: direct I/O to /dev/rcache0.
job() { fio --name=job --filename=/dev/rcache0 --direct=1 --gtod_reduce=1 --output=/dev/null "$@"; }

# traced EVENT FILTER COMMAND...: prints the events that pass the filter while the command runs.
traced() {
	mountpoint -q $TRACING || mount -t tracefs none $TRACING
	echo 4096 >$TRACING/buffer_size_kb
	echo "$2" >"$TRACING/events/$1/filter"
	: >$TRACING/trace
	echo 1 >"$TRACING/events/$1/enable"
	"${@:3}" >/dev/null
	echo 0 >"$TRACING/events/$1/enable"
	sed '/^#/d' $TRACING/trace
}

# issued COMMAND...: prints the commands that /dev/nullb0 gets meanwhile.
issued() { traced block/block_rq_issue "dev == $(($(stat -c '%Hr << 20 | %Lr' /dev/nullb0)))" "$@"; }
