# shellcheck shell=bash
# A SCSI disk with persistent reservations, from the kernel's own target. It
# defines only functions, so that a test on the host can pass them to its guests.

lio() { echo "/sys/kernel/config/target/$1"; }

# Makes a logical unit of /dev/vda.
make_unit() {
	local unit
	unit=$(lio core/iblock_0/disk)
	mkdir -p /etc/target/pr /var/target/pr
	modprobe -a target_core_iblock sd_mod
	mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
	mkdir -p "$unit"
	echo -n udev_path=/dev/vda >"$unit/control"
	echo 0123456789abcdef0123456789abcdef >"$unit/wwn/vpd_unit_serial"
	echo 1 >"$unit/enable"
}

# What the target says: its reservation's type, and a line for each registration.
reservation_type() { sed 's/.*Type: //' "$(lio core/iblock_0/disk/pr/res_pr_type)"; }
registered_keys() { sed -n 's/.* Key: \(0x[0-9a-f]*\).*/\1/p' "$(lio core/iblock_0/disk/pr/res_pr_registered_i_pts)"; }

# serve_iscsi ADDRESS...: the Nth address is a portal group of its own. Within
# one group, this target refuses writes from all but one session of an initiator.
serve_iscsi() {
	local address group number=0
	make_unit
	modprobe iscsi_target_mod
	for address; do
		number=$((number + 1))
		group=$(lio "iscsi/iqn.2026-01.test:shared/tpgt_$number")
		mkdir -p "$group/lun/lun_0" "$group/np/$address:3260"
		ln -s "$(lio core/iblock_0/disk)" "$group/lun/lun_0/disk"
		echo 0 | tee "$group"/attrib/{authentication,demo_mode_write_protect} >/dev/null
		echo 1 | tee "$group"/attrib/{generate_node_acls,cache_dynamic_acls} "$group/enable" >/dev/null
	done
}

# start_initiator NAME
start_initiator() {
	mkdir -p /etc/iscsi /var/lib/iscsi /run/lock/iscsi
	echo "InitiatorName=iqn.2026-01.test:$1" >/etc/iscsi/initiatorname.iscsi
	: >/etc/iscsi/iscsid.conf
	modprobe -a iscsi_tcp sd_mod dm-multipath dm-round-robin
	iscsid
}

# log_in ADDRESS
log_in() {
	local node=(iscsiadm --mode node --targetname iqn.2026-01.test:shared --portal "$1")
	"${node[@]}" --op new >/dev/null
	eventually "${node[@]}" --login >/dev/null
	eventually path_to "$1" >/dev/null
}

# path_to ADDRESS: the node of the disk that was reached there.
path_to() {
	local connection disk
	for connection in /sys/class/iscsi_connection/*; do
		[ "$(<"$connection/persistent_address")" = "$1" ] || continue
		disk=$(compgen -G "$connection/device/../target*/*/block/sd*") || return 1
		[ -b "/dev/${disk##*/}" ] && echo "/dev/${disk##*/}"
		return
	done
	return 1
}

# multipath_table GROUP...: each GROUP is a list of paths, which take turns.
multipath_table() {
	local group paths table=''
	for group; do
		read -ra paths <<<"$group"
		table+=" round-robin 0 ${#paths[@]} 1$(printf ' %s 1' "${paths[@]}")"
	done
	echo "0 $(blockdev --getsz /dev/vda) multipath 0 0 $# 1$table"
}

# map_disk TABLE: makes /dev/mapper/disk as multipathd would, or changes it.
map_disk() {
	if [ -e /dev/mapper/disk ]; then
		table disk "$1"
	else
		dmsetup create disk --uuid mpath-36001405 --table "$1"
	fi
}

# Whether the disk takes a write, to its last block, on this path.
can_write() {
	dd if=/dev/zero "of=$1" bs=4k count=1 seek=$(($(blockdev --getsz "$1") / 8 - 1)) oflag=direct status=none 2>/dev/null
}
