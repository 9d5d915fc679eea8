# shellcheck shell=bash
# Writers wait while the log is full, and a log that has gone round several
# times is replayed whole.
. "$TESTS/mirror/lib/local.sh"

RING=$((8 * MiB))

mirrored
random_file data 20M
written=$(disk_stat "$LOG_STORE" written_sectors)
# No log space can be reclaimed while the disk is suspended, although all the data fits into the cache.
dmsetup suspend --nolockfs disk
write_at /dev/rcache0 $((16 * MiB)) data 256K &
eventually is stats/mirror_used_bytes -gt $((RING - 300 * KiB))
sleep 1
assert "$(disk_stat "$LOG_STORE" written_sectors)" -le $((written + RING / 512))
dmsetup resume disk
wait $!
holds /dev/rcache0 $((16 * MiB)) data

for ((round = 0; round < $(scaled 2 20); round++)); do
	fail_some_allocations
	write 40 1024 write=80,fua=5,flush=5,zero=5,discard=5
	write 20
	crash
	mirrored recover=1
	testkit verify /dev/vda journal
done
holds /dev/vda $((16 * MiB)) data

write
put flush 1
assert "$(counter mirror_used_bytes)" = 0
