# shellcheck shell=bash
# Large discards that do not overlap are in flight at the disk together, and other requests complete
# meanwhile.
. "$TESTS/lib/guest.sh"

has_in_flight() { awk -v least="$1" '{exit $2 < least}' "/sys/dev/block/$(stat -Lc %Hr:%Lr /dev/mapper/disk)/inflight"; }

random_file page 4K
dmsetup create slow --table "0 1048576 linear /dev/vda 0"
printf '0 1048576 linear /dev/mapper/slow 0\n1048576 1048576 linear /dev/vda 1048576\n' | dmsetup create disk
create_plain backing=/dev/mapper/disk size=16M
write_at /dev/rcache0 $((33 * MiB)) page
for volume in {0..7}; do
	dmsetup create "volume$volume" --table "0 32768 linear /dev/rcache0 $((volume * 32768))"
done
dmsetup suspend --nolockfs slow
discards=()
# The kernel sends one discard at a time for each device node.
for volume in {0..7}; do
	blkdiscard -qf "/dev/mapper/volume$volume" 2>/dev/null &
	discards+=($!)
done
eventually has_in_flight 8
write_at /dev/rcache0 $((600 * MiB)) page
holds /dev/rcache0 $((600 * MiB)) page
dmsetup resume slow
for discard in "${discards[@]}"; do wait "$discard"; done
assert "$(counter cached_pages)" = 1
dmsetup remove volume{0..7}
