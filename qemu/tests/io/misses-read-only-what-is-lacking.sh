# shellcheck shell=bash
# Concurrent misses on one page do not wait for each other, and the page is cached once. A partly cached read
# fetches only the missing pages, and short cached runs between them.
. "$TESTS/lib/guest.sh"

sectors_read() { echo $(($(disk_stat /dev/vda read_sectors) - baseline)); }

random_file data 1M
write_at /dev/vda 1M data
mapped disk /dev/vda healthy
create_plain backing=/dev/mapper/disk size=16M mode=writeback

echo "Eight readers of one page, while the disk stands still"
baseline=$(disk_stat /dev/vda read_sectors)
echo 1 >/sys/block/rcache0/queue/iostats
dmsetup suspend --nolockfs disk
readers=()
for reader in {1..8}; do
	read_at /dev/rcache0 1M 4K >"page$reader" &
	readers+=($!)
done
all_wait() { [ "$(awk '{print $1}' /sys/block/rcache0/inflight)" = 8 ]; }
eventually all_wait
dmsetup resume disk
for reader in {1..8}; do
	wait "${readers[reader - 1]}"
	cmp -n 4096 "page$reader" data
done
assert "$(sectors_read) $(counter cached_pages)" = "64 1"

echo "Pages 0, 8 and 64 to 191 of 256 are cached"
read_at /dev/rcache0 $((MiB + 32 * KiB)) 4K >/dev/null
read_at /dev/rcache0 $((MiB + 256 * KiB)) 512K >/dev/null
baseline=$(disk_stat /dev/vda read_sectors)
holds /dev/rcache0 1M data
assert "$(sectors_read)" = $(((256 - 1 - 128) * 8))

echo "A written sector needs no read, and survives the fill of its page"
put drop 1
baseline=$(disk_stat /dev/vda read_sectors)
random_file sector 512
write_at /dev/rcache0 $((MiB + 1024)) sector
holds /dev/rcache0 $((MiB + 1024)) sector
assert "$(sectors_read)" = 0
dd if=sector of=data bs=512 seek=2 conv=notrunc status=none
holds /dev/rcache0 1M data
