# shellcheck shell=bash
# With udev and the package's rules, tools that scan all block devices find the cache, and not the disk or the
# partitions behind it. After the cache has been removed, they find the disk again.
# needs: FULL stock
# options: --file "$TOP/scripts/packaging" --packages 'btrfs-progs udev mdadm multipath-tools'
. "$TESTS/rcachectl/lib/ctl.sh"

install_and_start_udev() {
	cp /opt/rcache/bin/rcachectl /usr/bin/
	install -Dm 644 -t /etc/udev/rules.d /opt/rcache/bin/packaging/63-rcache.rules
	/opt/rcache/bin/packaging/lvm-filter add
	unset DM_DISABLE_UDEV
	/usr/lib/systemd/systemd-udevd &
	eventually udevadm control --ping 2>/dev/null
}

settle() { udevadm settle --timeout 300; }

# property DEVICE NAME
property() { udevadm info --query property --property "$2" --value "$1"; }

# Sets $SCSI to its name. The guest's own images are SCSI disks too.
find_scsi_disk() {
	SCSI=$(compgen -G '/sys/bus/pseudo/drivers/scsi_debug/adapter*/host*/target*/*/block/*') && SCSI=${SCSI##*/} &&
		[ -b "/dev/$SCSI" ]
}

# One btrfs spans every kind of backing device: a whole disk, a disk with partitions,
# a SCSI disk, which multipath's rules look at, a device-mapper device and an array.
# The other partitions hold a RAID mirror, a physical volume and ext4.
fill_the_disks() {
	modprobe -a btrfs sd_mod
	modprobe scsi_debug dev_size_mb=160
	dmsetup create linear --table "0 $((256 * 2048)) linear /dev/vdc 2048"
	mdadm --quiet --create /dev/md9 --run --level 0 --force --raid-devices 1 /dev/vdd
	printf '%s\n' 'label: gpt' ,256M ,16M ,16M ,16M | sfdisk -q --lock /dev/vdb
	eventually find_scsi_disk
	printf '%s\n' ,128M ,16M | sfdisk -q --lock "/dev/$SCSI"
	settle
	mkfs.btrfs -q --nodiscard -d raid1 -m raid1 /dev/{vda,vdb1,"${SCSI}1",mapper/linear,md9}
	mdadm --quiet --create /dev/md1 --run --assume-clean --bitmap none --level 1 --raid-devices 2 /dev/{vdb,"$SCSI"}2
	pvcreate -q /dev/vdb3
	mkfs.ext4 -q -L files /dev/vdb4
	settle
	mdadm --quiet --stop /dev/md1
	udevadm trigger --settle /dev/{vda,vdb1,vdb4,"${SCSI}1",mapper/linear,md9}
}

# btrfs_mounts_on DEVICE...: a mount must use exactly these devices, given by their sorted kernel names.
btrfs_mounts_on() {
	mount --mkdir "/dev/$1" /mnt/btrfs
	assert "$(basename -a /sys/fs/btrfs/*/devices/* | xargs)" = "$*"
	touch /mnt/btrfs/file
	umount /mnt/btrfs
	settle
}

# btrfs_finds DEVICE...: btrfs must use these devices, as udev has registered them and after its own scan.
btrfs_finds() {
	btrfs_mounts_on "$@"
	# Old pages of a bare disk would make it look a generation behind, and btrfs would pass it over.
	echo 1 >/proc/sys/vm/drop_caches
	btrfs check --readonly "/dev/$1" >/dev/null
	btrfs device scan --forget
	btrfs device scan
	btrfs_mounts_on "$@"
}

# others_find PREFIX PREFIX: mdadm, LVM, blkid and mount must find the partitions of vdb under the first
# prefix, and those of the SCSI disk under the second.
others_find() {
	local tag
	mdadm --assemble --scan --config partitions --uuid "$ARRAY"
	assert -n "$(compgen -G "/sys/class/block/${1}2/holders/md*")"
	assert -n "$(compgen -G "/sys/class/block/${2}2/holders/md*")"
	stop_array "$1"
	assert "$(pvs --noheadings -o pv_name 2>&1 | xargs)" = "/dev/${1}3"
	assert "$(blkid -U "$UUID")" = "/dev/${1}4"
	for tag in "UUID=$UUID" LABEL=files "PARTUUID=$PARTUUID"; do
		mount --mkdir "$tag" /mnt/ext4
		assert "$(findmnt -no SOURCE /mnt/ext4)" = "/dev/${1}4"
		umount /mnt/ext4
	done
}

# stop_array PREFIX
stop_array() {
	settle
	mdadm --quiet --stop "/dev/$(ls "/sys/class/block/${1}2/holders")"
	settle
}

# A cache's unit waits for its disk, under the name that the configuration file uses.
disks_stay_ready() {
	local link
	for link in "${BACKING[@]}"; do
		assert "$(property "$link" SYSTEMD_READY)" != 0
		[[ " $(property "$link" DEVLINKS) " == *" $link "* ]] || fail "udev has dropped $link"
	done
}

install_and_start_udev
udevadm trigger --settle --action add /dev/vd[a-d]
fill_the_disks
UUID=$(blkid -s UUID -o value /dev/vdb4) PARTUUID=$(blkid -s PARTUUID -o value /dev/vdb4)
ARRAY=$(mdadm --examine --export /dev/vdb2 | sed -n 's/^MD_UUID=//p')
BACKING=(/dev/disk/by-id/{virtio-disk-{a,b},wwn-0x????????????????,dm-name-linear,md-name-*:9})
assert ${#BACKING[@]} = 5

echo "Scanners take the caches"
for disk in "${BACKING[@]}"; do create "backing=$disk" size=8M; done
settle
# udev has assembled the mirror by itself.
stop_array rcache1p
btrfs_finds rcache0 rcache1p1 rcache2p1 rcache3 rcache4
others_find rcache1p rcache2p
disks_stay_ready

echo "Multipath's rules neither claim a hidden disk nor delete its partitions"
for fails in '' yes; do
	# If multipath cannot examine a disk, its rules go by the disk's last event.
	[ -z "$fails" ] || mount --bind /usr/bin/false /usr/sbin/multipath
	udevadm trigger --settle "/dev/$SCSI"
	disks_stay_ready
	assert -b "/dev/${SCSI}1"
done

echo "Scanners take the disks again"
for id in 0 1 2 3 4; do eventually eval "echo rcache$id >$CONTROL/remove"; done
settle
btrfs_finds dm-0 md9 "${SCSI}1" vda vdb1
others_find vdb "$SCSI"
disks_stay_ready
umount /usr/sbin/multipath

echo "btrfs forgets a disk that is configured, so it cannot go past a cache that is down"
printf 'version = 1\n[rcache0]\nbacking = "%s"\nsize = "8M"\n' "${BACKING[0]}" >/etc/rcache.toml
udevadm trigger --settle /dev/vda
must_fail mount "/dev/${SCSI}1" /mnt/btrfs
btrfs device scan
must_fail mount "/dev/${SCSI}1" /mnt/btrfs
disks_stay_ready
rcachectl start
settle
btrfs_mounts_on dm-0 md9 rcache0 "${SCSI}1" vdb1

rcachectl stop

echo "A disk that is configured by its label keeps a link of its own, and the cache gets the usual one"
mkfs.ext4 -q -L 'my data' /dev/vde
printf 'version = 1\n[rcache0]\nbacking = "LABEL=my data"\nsize = "8M"\n' >/etc/rcache.toml
udevadm trigger --settle /dev/vde
assert ! -e '/dev/disk/by-label/my\x20data'
rcachectl start
settle
assert "$(realpath /dev/disk/{rcache-backing/,}'by-label/my\x20data' | xargs)" = "/dev/vde /dev/rcache0"

rcachectl stop
rm /etc/rcache.toml
settle
mdadm --quiet --stop /dev/md9
dmsetup remove linear
udevadm control --exit
