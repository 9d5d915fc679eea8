# shellcheck shell=bash
# When a local log fails, writes fail after mirror_hold_ms. A cache from the configuration file instead
# records that the log is stale and goes on, and no later start replays that log.
. "$TESTS/mirror/lib/local.sh"

random_file old 4K
random_file new 4K
mirrored
assert "$(get mirror_hold_ms)" = 60000
put mirror_hold_ms 500
mapped log "$LOG_STORE" failing
must_fail write_at /dev/rcache0 0 new
mapped log "$LOG_STORE" healthy
eventually is mirror_state = active
write_at /dev/rcache0 0 old

echo "Outside writeback, nobody has to note anything"
put mode writethrough
mapped log "$LOG_STORE" failing
write_at /dev/rcache0 0 new
assert "$(get mirror_state)" = degraded
crash
rcachectl create $DISK --size 4M --mirror $LOG --recover
holds /dev/rcache0 0 new
remove

printf '[rcache0]\nbacking = "%s"\nsize = "4M"\nmode = "writeback"\nmirror = "%s"\ndirty_expire_ms = "1h"\n' $DISK $LOG >/etc/rcache.toml
rcachectl start
write_at /dev/rcache0 0 old
mapped log "$LOG_STORE" failing
eventually is mirror_state = lost
# udev runs this command when the mirror's state changes.
rcachectl boot mirror rcache0
write_at /dev/rcache0 0 new
crash
rcachectl start
holds /dev/rcache0 0 new

echo "A log that returns is used again, and one that stays away does not keep the cache from starting"
lose_log() {
	mapped log "$LOG_STORE" failing
	eventually is mirror_state = lost
	rcachectl boot mirror rcache0
}
lose_log
mapped log "$LOG_STORE" healthy
sleep 2
assert "$(get mirror_state)" = degraded
rcachectl boot mirror rcache0
eventually is mirror_state = active
assert ! -e /etc/rcache.state/rcache0.whole
write_at /dev/rcache0 0 old
lose_log
write_at /dev/rcache0 0 new
crash
mapped log "$LOG_STORE" failing
rcachectl start
holds /dev/rcache0 0 new
rcachectl stop
mapped log "$LOG_STORE" healthy
rcachectl start
holds /dev/rcache0 0 new

echo "A log that is missing matters only after a crash"
hold
rcachectl stop
remove
dmsetup rename log away
rcachectl start 2>message
grep 'starts without its mirror' message
dmsetup rename away log
rcachectl start
assert "$(get mirror_state)" = active
crash
dmsetup rename log away
must_fail rcachectl start
rm -r /etc/rcache.toml /etc/rcache.state
