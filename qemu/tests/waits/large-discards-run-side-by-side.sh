# shellcheck shell=bash
# Large discards that do not overlap are at the disk together, and other requests go on meanwhile.
. "$TESTS/lib/guest.sh"

has_in_flight() { awk -v least="$1" '{exit $2 < least}' "/sys/dev/block/$(stat -Lc %Hr:%Lr /dev/mapper/disk)/inflight"; }

random_file page 4K
dmsetup create slow --table "0 1048576 linear /dev/vda 0"
printf '0 1048576 linear /dev/mapper/slow 0\n1048576 1048576 linear /dev/vda 1048576\n' | dmsetup create disk
create_plain backing=/dev/mapper/disk size=16M
write_at /dev/rcache0 $((33 * MiB)) page
dmsetup suspend --nolockfs slow
fio --name=trim --filename=/dev/rcache0 --direct=1 --rw=trim --bs=16M --size=16M --offset_increment=16M --numjobs=8 \
	--thread --output=/dev/null &
eventually has_in_flight 8
write_at /dev/rcache0 $((600 * MiB)) page
holds /dev/rcache0 $((600 * MiB)) page
dmsetup resume slow
wait $!
assert "$(counter cached_pages)" = 1
