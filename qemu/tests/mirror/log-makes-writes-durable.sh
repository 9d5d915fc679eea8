# shellcheck shell=bash
# With a mirror, writes and flushes wait for the log and not for the disk. Concurrent writes share log writes.
. "$TESTS/mirror/lib/local.sh"

random_file page 4K
random_file pages 128K

# waits_for_log COMMAND...: the command must not end until the suspended log is resumed.
waits_for_log() {
	"$@" &
	sleep 1
	kill -0 $! || fail "this did not wait for the log: $*"
	dmsetup resume log
	wait $!
}

mirrored
put mirror_timeout_ms 600000

# A lone write takes one log write, and one flush of the mirror's volatile cache.
flushes=$(disk_stat "$LOG_STORE" flushes)
write_at /dev/rcache0 $((8 * MiB)) pages 4K
assert "$(counter mirror_writes) $(counter mirror_records)" = '32 32'
assert "$(disk_stat "$LOG_STORE" flushes)" -ge $((flushes + 32))

# Group commit: writes that arrive while log writes are in flight share the next log write.
dmsetup suspend --nolockfs log
fio --name=burst --filename=/dev/rcache0 --direct=1 --ioengine=libaio --iodepth=32 --rw=randwrite \
	--offset=9m --size=4m --number_ios=32 >/dev/null &
eventually is stats/mirror_used_bytes -ge $(((32 * 8 + 32 * 4) * KiB + 16 * KiB))
dmsetup resume log
wait $!
assert "$(counter mirror_records)" = 64
assert "$(counter mirror_writes)" -le $((32 + 8))

# With the disk suspended, FLUSH and FUA complete.
dmsetup suspend --nolockfs disk
for sync in write flush; do
	put mirror_sync $sync
	write 50 16 write=60,fua=20,flush=20
done
dmsetup resume disk

dmsetup suspend --nolockfs log
write_at /dev/rcache0 $((16 * MiB)) page 4K
waits_for_log sync /dev/rcache0

put mirror_sync write
dmsetup suspend --nolockfs log
waits_for_log write_at /dev/rcache0 $((17 * MiB)) page 4K

crash
mirrored recover=1
testkit verify /dev/vda journal
holds /dev/vda $((16 * MiB)) page
holds /dev/vda $((17 * MiB)) page
