# shellcheck shell=bash
# When the disk shrinks, the cached device shrinks too, and drops its pages beyond the new end.
. "$TESTS/stack/lib/stack.sh"

resize() { table disk "0 $1 linear /dev/vda ${2:-0}"; }
has_sectors() { [ "$(</sys/block/rcache0/size)" = "$1" ]; }

random_file kept 64K
random_file lost 64K
random_file other 64K
dmsetup create disk --table "0 32768 linear /dev/vda 0"

echo "A flush that comes before anybody has noticed does not fail"
create_plain backing=/dev/mapper/disk size=8M mode=writeback
hold
put pin "12M 1M"
write_at /dev/rcache0 1M kept
write_at /dev/rcache0 10M lost
resize 16384
put flush 1
assert "$(get state) $(counter dirty_pages)" = "ok 0"
logged 'shrunk to 8388608 bytes; dropping 16 dirty pages'
assert "$(blockdev --getsz /dev/rcache0) $(get pinned_bytes)" = "16384 0"
must_fail write_at /dev/rcache0 10M lost
holds /dev/vda 1M kept

echo "Space that comes back shows what the disk has, even in the middle of a page"
write_at /dev/rcache0 4M lost
put flush 1
resize $((8192 + 3))
PATIENCE=30 eventually has_sectors $((8192 + 3))
write_at /dev/vda 4M other
head -c 1536 lost >first-sectors
write_at /dev/vda 4M first-sectors
resize 32768
PATIENCE=30 eventually has_sectors 32768
read_at /dev/vda 4M 64K >on-disk
holds /dev/rcache0 4M on-disk
remove

echo "A mirrored cache can be recovered after a shrink"
mapped log /dev/vde healthy
create_plain backing=/dev/mapper/disk size=8M mode=writeback mirror=/dev/mapper/log
write_at /dev/rcache0 10M lost
resize 16384
log_names_sectors() { [ "$(read_at /dev/vde 4K 4K | od -An -tu8 -j48 -N8 | xargs)" = "$1" ]; }
eventually log_names_sectors 16384
write_at /dev/rcache0 2M other
table disk "0 16384 error"
mapped log /dev/vde failing
echo 'rcache0 force' >$CONTROL/remove
resize 16384
mapped log /dev/vde healthy
create backing=/dev/mapper/disk size=8M mirror=/dev/mapper/log recover=1
holds /dev/vda 2M other
remove

echo "A file system is shrunk, and then fills its volume"
resize $((128 * 2048))
create backing=/dev/mapper/disk size=16M mode=writeback
make_filesystem ext4 /dev/rcache0
resize2fs /dev/rcache0 60M >/dev/null 2>&1
resize $((64 * 2048))
mount /dev/rcache0 /mnt/live
resize2fs /dev/rcache0 >/dev/null 2>&1
fresh_files /mnt/live fresh
umount /mnt/live
remove
has_files ext4 /dev/mapper/disk fresh
