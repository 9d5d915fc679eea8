# shellcheck shell=bash
# Pinning a fragmented file in a partition keeps exactly that file in RAM.
. "$TESTS/rcachectl/lib/ctl.sh"

echo 'start=6144,size=65536' | sfdisk -q /dev/vda
mkfs.ext4 -q -b 4096 -E lazy_itable_init=0 /dev/vda1
create_plain backing=/dev/vda size=8M
mount --mkdir -o noatime /dev/rcache0p1 /mnt/fs
random_file /mnt/fs/other 1M
# More extents than one FIEMAP call or one write to sysfs holds.
random_file /mnt/fs/index $((200 * 8 * KiB))
sync /mnt/fs/index
for hole in {0..199}; do echo "fpunch $((hole * 8 + 4))k 4k"; done | xfs_io /mnt/fs/index

rcachectl pin /mnt/fs/index
assert "$(get pinned_bytes)" = $((200 * 4 * KiB))
sync
reads_only_hit() {
	local misses
	put drop 1
	misses=$(counter read_misses)
	read_at "$1" 0 2M >/dev/null || fail "cannot read $1"
	[ "$(counter read_misses)" = "$misses" ]
}
eventually is stats/cached_pages -ge 200
eventually reads_only_hit /mnt/fs/index
must_fail reads_only_hit /mnt/fs/other

rcachectl unpin /mnt/fs/index 0 800K
assert "$(get pinned_bytes)" = $((100 * 4 * KiB))
rcachectl unpin rcache0
says '[]' . pin --list rcache0
complains 'pin less' pin /dev/rcache0p1
complains 'does not name one block device' pin /proc/meminfo
