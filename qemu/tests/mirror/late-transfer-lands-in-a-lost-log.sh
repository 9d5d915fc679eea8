# shellcheck shell=bash
# A log write completes after a later log write has failed. The earlier one must not complete its request, nor
# stall a CPU.
. "$TESTS/mirror/lib/local.sh"

mirrored
# The first record of the ring takes a second, and all later records fail.
dmsetup reload log <<END
0 2048 linear $LOG_STORE 0
2048 16 delay $LOG_STORE 2048 1000
2064 $((9 * 2048 - 2064)) error
END
dmsetup resume --nolockfs log
# The log cannot be retired while the disk is suspended.
dmsetup suspend --nolockfs disk

random_file small 4K
random_file large 64K
write_at /dev/rcache0 0 small &
early=$!
eventually is stats/mirror_writes = 1
write_at /dev/rcache0 1M large &
late=$!
eventually is mirror_state = lost
sleep 1.5
all_running $early $late

mapped log "$LOG_STORE" healthy
dmsetup resume disk
wait $early
wait $late
holds /dev/vda 0 small
holds /dev/vda 1M large
