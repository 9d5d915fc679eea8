# shellcheck shell=bash
# While the disk returns errors, no read returns wrong data, dirty data stays in the cache, and removal is
# refused. When the disk works again, all dirty data reaches it.
. "$TESTS/lib/guest.sh"

mapped disk /dev/vda healthy
random_file clean 256K
random_file dirty 256K

for fault in failing failing-writes; do
	echo "$fault: clean and dirty data"
	blank /dev/vda
	write_at /dev/vda 0 clean
	create_plain backing=/dev/mapper/disk size=8M mode=writeback
	hold
	holds /dev/rcache0 0 clean
	write_at /dev/rcache0 1M dirty

	mapped disk /dev/vda $fault
	[ $fault != failing ] || must_fail read_at /dev/rcache0 8M 4K
	must_fail sync /dev/rcache0
	refused EIO /sys/block/rcache0/rcache/flush 1
	refused EIO /sys/block/rcache0/rcache/mode writethrough
	let_go
	refused EIO "$CONTROL/remove" rcache0
	must_fail sync /dev/rcache0
	assert "$(get state) $(get mode) $(counter dirty_pages)" = "destage-failing writeback 64"
	assert "$(counter io_errors)" -gt 0
	holds /dev/rcache0 0 clean
	holds /dev/rcache0 1M dirty

	mapped disk /dev/vda healthy
	sync /dev/rcache0
	eventually is state = ok
	holds /dev/vda 1M dirty
	remove
done

echo "Removal succeeds once the disk is back, or by force"
create_plain backing=/dev/mapper/disk size=8M mode=writeback
mapped disk /dev/vda failing
write_at /dev/rcache0 2M dirty
refused EIO "$CONTROL/remove" rcache0
mapped disk /dev/vda healthy
remove
holds /dev/vda 2M dirty
create_plain backing=/dev/mapper/disk size=8M mode=writeback
mapped disk /dev/vda failing
write_at /dev/rcache0 3M dirty
remove "0 force"
assert ! -e /dev/rcache0

for mode in "${MODES[@]}"; do
	echo "$mode: faults come and go under load"
	mapped disk /dev/vdb healthy
	create backing=/dev/mapper/disk size=2M "mode=$mode"
	start_load /dev/rcache0 journal --span 8 --largest 32 --tolerate-errors \
		--mix read=45,write=45,fua=4,flush=2,zero=2,discard=2
	for ((round = 0; round < $(scaled 1 10); round++)); do
		for fault in failing failing-writes; do
			errors=$(counter io_errors)
			mapped disk /dev/vdb $fault
			eventually is stats/io_errors -gt $((errors + 10))
			mapped disk /dev/vdb healthy
			load_advances
		done
	done
	stop_loads
	# This flush may report that writes were lost.
	sync /dev/rcache0 || true
	remove
	testkit verify /dev/vdb journal
done
