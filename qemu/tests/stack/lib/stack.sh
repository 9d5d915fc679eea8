# shellcheck shell=bash
# What the tests of storage stacks start with: SCSI disks, file systems and snapshots.
. "$TESTS/lib/guest.sh"

mkdir -p /mnt/{live,snapshot}

# scsi_disk [PARAMETER=VALUE]...: makes a disk of scsi_debug, and sets $disk to its node.
scsi_disk() {
	modprobe scsi_debug delay=0 "$@"
	find_scsi_disk
}

find_scsi_disk() {
	eventually compgen -G '/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*/queue' >/tmp/found
	disk=/dev/$(basename "$(dirname "$(</tmp/found)")")
	eventually test -b "$disk"
}

# make_filesystem ext4|xfs DEVICE
make_filesystem() {
	if [ "$1" = ext4 ]; then mkfs.ext4 -qF -b 4096 -E nodiscard "$2"; else mkfs.xfs -qfK "$2"; fi
}

# fresh_files DIRECTORY NAME: writes some files without syncing them, and lists them in NAME.sums.
fresh_files() {
	head -c 1M /dev/urandom | split -b 100K - "$1/$2."
	(cd "$1" && md5sum "$2".*) >"$2.sums"
}

# has_files ext4|xfs DEVICE NAME: the device is a clean file system with the files of NAME.sums.
# XFS leaves its log to be replayed at a freeze, so it is mounted before it is checked.
has_files() {
	local options=nouuid
	if [ "$1" = ext4 ]; then
		check_filesystem ext4 "$2"
		dumpe2fs -h "$2" 2>/dev/null | must_fail grep needs_recovery
		options=ro
	fi
	mount -o "$options" "$2" /mnt/snapshot
	env -C /mnt/snapshot md5sum -c --quiet <"$3.sums"
	umount /mnt/snapshot
	[ "$1" = ext4 ] || check_filesystem xfs "$2"
}

# logged PATTERN: the kernel's log has such a line, from this test.
logged() { dmesg | grep -E "$1"; }
