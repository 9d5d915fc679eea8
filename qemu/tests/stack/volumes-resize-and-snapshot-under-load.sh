# shellcheck shell=bash
# lvextend, lvreduce and lvcreate -s work on a cached volume whose file system is
# busy, and each snapshot is clean and has the files that were not yet synced.
. "$TESTS/stack/lib/stack.sh"

has_mib() { [ "$(</sys/block/rcache0/size)" = $(($1 * 2048)) ]; }

# try ext4|xfs MODE
try() {
	echo "$*"
	lvcreate -qq -y -Zn -Wn -L 304M -n lv vg 2>/dev/null
	make_filesystem "$1" /dev/vg/lv
	create backing=/dev/vg/lv size=16M "mode=$2"
	mount /dev/rcache0 /mnt/live
	truncate -s 4M /mnt/live/busy
	start_load /mnt/live/busy "$1-$2.journal" --largest 32 --threads 2

	lvextend -qq -L 400M vg/lv
	eventually has_mib 400
	if [ "$1" = ext4 ]; then
		resize2fs /dev/rcache0 352M >/dev/null 2>&1
	else
		xfs_growfs -D $((352 * 256)) /mnt/live >/dev/null
	fi
	load_advances

	# Neither file system shrinks while it is mounted, so this takes what it does not use.
	dd if=/dev/urandom of=/dev/rcache0 bs=64K seek=$((380 * 16)) count=4 oflag=direct status=none
	lvreduce -qq -y --fs ignore -L 352M vg/lv 2>/dev/null
	load_advances
	eventually has_mib 352

	fresh_files /mnt/live fresh
	lvcreate -qq -y -s -L 96M -n snap vg/lv
	load_advances
	stop_loads
	has_files "$1" /dev/vg/snap fresh
	lvremove -qq -y vg/snap

	assert "$(get state)" = ok
	umount /mnt/live
	remove
	check_filesystem "$1" /dev/vg/lv
	mount -o ro /dev/vg/lv /mnt/live
	testkit verify /mnt/live/busy "$1-$2.journal"
	umount /mnt/live
	lvremove -qq -y vg/lv
}

vgcreate -qq vg /dev/vda
if [ -z "$FULL" ]; then
	try ext4 writeback
else
	for mode in "${MODES[@]}"; do
		try ext4 "$mode"
		try xfs "$mode"
	done
fi
