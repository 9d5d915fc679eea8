# shellcheck shell=bash
# A disk that cannot be cached safely is refused, with the cause. A disk that is cached cannot be mounted or
# used for swap directly.
. "$TESTS/lib/guest.sh"

# unfit ERRNO PATH CAUSE
unfit() {
	refused "$1" "$CONTROL/create" "backing=$2 size=4M id=9"
	grep -iE "$3" "$CONTROL/last_error"
	assert ! -e /dev/rcache9
}

mkdir -p /mnt/fs
touch file
unfit ENOENT /dev/missing 'no such|not exist'
unfit ENOTBLK /dev/null 'block device'
unfit ENOTBLK "$PWD/file" 'block device'
unfit ENOTBLK /tmp 'block device'

modprobe null_blk zoned=1 zone_size=4 gb=1
unfit EOPNOTSUPP /dev/nullb0 zoned

echo "Mounted, whole or in part"
printf ',16M\n,16M\n' | sfdisk -q /dev/vda
mkfs.ext4 -q /dev/vda1
mount /dev/vda1 /mnt/fs
unfit EBUSY /dev/vda1 'mounted|in use'
unfit EBUSY /dev/vda 'mounted|in use'
umount /mnt/fs

echo "Cached already, under any name"
create backing=/dev/disk/by-id/virtio-disk-a size=4M mode=writeback
assert "$(get backing)" = /dev/vda
for path in /dev/vda /dev/vda2 /dev/disk/by-id/virtio-disk-a; do unfit EBUSY $path 'cached|in use'; done

echo "Its partitions are reached through the cache only"
must_fail mount /dev/vda1 /mnt/fs
must_fail mount -o ro /dev/vda1 /mnt/fs
must_fail mkswap /dev/vda2
mount /dev/rcache0p1 /mnt/fs
echo through >/mnt/fs/file
umount /mnt/fs
remove
mount /dev/vda1 /mnt/fs
assert "$(</mnt/fs/file)" = through

echo "A partition can be cached beside a mounted one"
create backing=/dev/vda2 size=4M mode=writeback
testkit exercise /dev/rcache0 journal --requests 200
remove
testkit verify /dev/vda2 journal
