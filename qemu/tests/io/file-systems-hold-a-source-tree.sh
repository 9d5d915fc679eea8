# shellcheck shell=bash
# ext4 and XFS hold part of the kernel's source in a cache far smaller than it.
# After removal the bare disk is clean and has the same files.
. "$TESTS/lib/guest.sh"

checksums() { (cd "$1" && find . -type f -print0 | sort -z | xargs -0 cksum); }

mkdir -p original /mnt/fs
tar -xf "/mnt/share/source-$KERNEL.tar" -C original
checksums original >expected
assert "$(wc -l <expected)" -gt 200

for filesystem in ext4 xfs; do
	for mode in $(scaled writeback "${MODES[*]}"); do
		echo "$filesystem, $mode"
		blank /dev/vda
		create backing=/dev/vda size=1M "mode=$mode"
		"mkfs.$filesystem" -q /dev/rcache0
		mount /dev/rcache0 /mnt/fs
		cp -r original /mnt/fs/tree
		umount /mnt/fs
		mount /dev/rcache0 /mnt/fs
		checksums /mnt/fs/tree | cmp - expected
		umount /mnt/fs
		remove

		check_filesystem $filesystem /dev/vda
		mount -o ro /dev/vda /mnt/fs
		checksums /mnt/fs/tree | cmp - expected
		umount /mnt/fs
	done
done
