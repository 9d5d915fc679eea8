# shellcheck shell=bash
# After a crash, a start replays the log unless a file system on the disk has been mounted meanwhile.
# needs: stock
# options: --packages 'btrfs-progs grub2-common grub-pc-bin'
. "$TESTS/lib/guest.sh"

mkdir -p /mnt/d
mapped log /dev/vdb healthy
mapped disk /dev/vda healthy
start() { rcachectl create /dev/mapper/disk --size 32M --mode writeback --set dirty_expire_ms=1h --mirror /dev/mapper/log --recover; }
# use DEVICE NAME: mounts the volume that begins at the sector $first, and syncs a file.
use() {
	dmsetup create volume --table "0 655360 linear $1 $first"
	mount /dev/mapper/volume /mnt/d
	echo "$2" | dd of="/mnt/d/$2" conv=fsync status=none
	sync
}
leave() {
	umount /mnt/d
	dmsetup remove volume
}
crash() {
	start
	use /dev/rcache0 "$1"
	mapped disk /dev/vda failing
	mapped log /dev/vdb failing
	leave
	remove '0 force'
	mapped disk /dev/vda healthy
	mapped log /dev/vdb healthy
}

for case in $(scaled 'ext4:lvm xfs:gpt' 'ext4:lvm xfs:gpt btrfs:gpt ext4:gpt xfs:lvm btrfs:lvm'); do
	echo "$case"
	blank /dev/vda /dev/vdb
	printf 'label: gpt\nstart=2048,size=400M\n' | sfdisk -q --no-reread --no-tell-kernel /dev/vda
	first=2048
	if [ "${case#*:}" = lvm ]; then
		dmsetup create part --table "0 819200 linear /dev/vda 2048"
		vgcreate -qq --devices /dev/mapper/part old /dev/mapper/part
		for size in 8 320; do lvcreate -qq --devices /dev/mapper/part -an -Zn -Wn -L ${size}M old 2>/dev/null; done
		dmsetup remove part
		first=$((2048 + 2048 + 16384))
	fi
	dmsetup create volume --table "0 655360 linear /dev/mapper/disk $first"
	"mkfs.${case%:*}" -q /dev/mapper/volume >/dev/null
	dmsetup remove volume

	use /dev/mapper/disk earlier
	leave
	crash first
	start
	use /dev/rcache0 second
	assert "$(</mnt/d/first)" = first
	leave
	remove

	crash third
	use /dev/mapper/disk rescued
	leave
	must_fail start 2>message
	grep "at sector $first .* has been mounted" message
done
must_fail rcachectl takeover /dev/mapper/disk --size 4M --log /dev/mapper/log --peer-is-down 2>message
grep 'has been mounted' message
