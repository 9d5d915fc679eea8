# shellcheck shell=bash
# No write is lost when the mirror fails, hangs or is wiped. No write completes without the log while that log
# could still be replayed.
# options: --cpus 2
. "$TESTS/mirror/lib/local.sh"

holds_writes() {
	local acknowledged
	eventually is mirror_state = lost
	eventually is stats/dirty_pages = 0
	acknowledged=$(wc -l <journal)
	sleep 1
	assert "$(wc -l <journal)" = "$acknowledged"
	assert "$(get state)" = mirror-lost
	testkit verify /dev/vda journal
}

is_back() {
	eventually is mirror_state = active
	load_advances
}

generation() { read_at $LOG 0 512 | od -An -j 24 -N 8 -t x8; }
has_new_generation() { [[ $(generation) != "$1" && $(generation) == *[1-9a-f]* ]]; }

mirrored
fail_some_allocations
refused EINVAL /sys/block/rcache0/rcache/mirror_release 1
start_load /dev/rcache0 journal --span 8 --largest 16 --mix read=20,write=80

mapped log "$LOG_STORE" failing
holds_writes
refused EBUSY /sys/block/rcache0/rcache/mirror none
mapped log "$LOG_STORE" healthy
is_back

put mirror_timeout_ms 500
dmsetup suspend --nolockfs log
holds_writes
put mirror_timeout_ms 60000
dmsetup resume log
is_back

# No transfer fails, so only the heartbeat can notice.
before=$(generation)
dmsetup suspend --nolockfs log
dd if=/dev/zero of="$LOG_STORE" bs=1M count=9 oflag=direct status=none
dmsetup resume log
eventually has_new_generation "$before"
is_back

# mirror_release lets writes complete without the log, until the mirror is lost the next time.
mapped log "$LOG_STORE" failing
eventually is mirror_state = lost
put mirror_release 1
load_advances
assert "$(get state) $(counter dirty_pages)" = 'mirror-degraded 0'
mapped log "$LOG_STORE" healthy
is_back
mapped log "$LOG_STORE" failing
holds_writes
mapped log "$LOG_STORE" healthy
is_back

# Detaching and attaching work under load.
put mirror none
assert "$(get mirror) $(get state)" = 'none ok'
load_advances
put mirror $LOG
is_back
stop_loads

# Removal is refused while the log has records, even if the removal is the first to find the mirror failing.
write
mapped log "$LOG_STORE" failing
refused EBUSY $CONTROL/remove rcache0
crash
mirrored recover=1
testkit verify /dev/vda journal
