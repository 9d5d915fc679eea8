# shellcheck shell=bash
# Dirty data is written back in large writes, at the high watermark or when it expires. Writers wait while the
# disk is suspended.
. "$TESTS/lib/guest.sh"

PAGES=4096
percent() { echo $((PAGES * $1 / 100)); }

mapped disk /dev/vda healthy
create_plain backing=/dev/mapper/disk size=16M mode=writeback
hold
assert "$(get dirty_high) $(get dirty_low)" = "40 20"

echo "Pages written in random order are merged"
fio --name=scatter --filename=/dev/rcache0 --direct=1 --rw=randwrite --bs=4k --size=4M --output=/dev/null
assert "$(counter dirty_pages) $(counter destaged)" = "1024 0"
writes=$(disk_stat /dev/mapper/disk writes)
put flush 1
writes=$(($(disk_stat /dev/mapper/disk writes) - writes))
note "4 MiB of 4 KiB writes reached the disk in $writes"
assert "$writes" -ge 1 -a "$writes" -le 16

echo "The high watermark starts destage, which stops near the low one"
random_file data $((($(percent 40) + 64) * 4096))
# One request at a time. The parts of a large one compete for free pages, and a
# part that finds none twice is written through, so the watermark would not be reached.
write_at /dev/rcache0 16M data 4K
assert "$(counter bypassed)" = 0
eventually is stats/dirty_pages -le $(($(percent 20) + 64))
sleep 0.5
assert "$(counter dirty_pages)" -gt 0

echo "Age"
put dirty_expire_ms 100
eventually is stats/dirty_pages = 0
holds /dev/vda 16M data
random_file page 4K
write_at /dev/rcache0 0 page
eventually is stats/dirty_pages = 0
holds /dev/vda 0 page

echo "A disk that stands still holds writers back"
put dirty_expire_ms 3600000
random_file data 24M
dmsetup suspend --nolockfs disk
write_at /dev/rcache0 64M data 64K &
writer=$!
eventually is stats/dirty_pages -ge "$(percent 40)"
sleep 1
assert "$(counter dirty_pages)" -le $(($(percent 80) + 64))
kill -0 $writer
dmsetup resume disk
wait $writer
remove
holds /dev/vda 64M data
