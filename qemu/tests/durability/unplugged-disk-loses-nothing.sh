# shellcheck shell=bash
# Dirty data reaches a disk that is unplugged in an orderly way. If the disk vanishes instead, the cache keeps
# the dirty data and writes it back after the disk is reattached.
. "$TESTS/stack/lib/stack.sh"

spare_disk() { grep -lx spare /sys/block/vd*/serial | sed 's|/sys/block|/dev|; s|/serial||'; }

# Unbinding removes the disk just as unplugging its PCI device does. Unplugging would also change the
# guest's memory map, at which QEMU now and then aborts, or loses the other processor's timer.
DRIVER=/sys/bus/virtio/drivers/virtio_blk
SPARE=$(basename "$(realpath "/sys/block/$(basename "$(spare_disk)")/device")")

unplug() {
	echo "$SPARE" >$DRIVER/unbind
	eventually is state = backing-gone
}

plug_in() {
	echo "$SPARE" >$DRIVER/bind
	eventually spare_disk
}

random_file clean 256K
random_file dirty 256K
write_at "$(spare_disk)" 0 clean

echo "With clean data"
create_plain "backing=$(spare_disk)" size=8M
holds /dev/rcache0 0 clean
unplug
must_fail read_at /dev/rcache0 8M 4K
must_fail write_at /dev/rcache0 8M dirty
if read_at /dev/rcache0 0 256K >got; then cmp got clean; fi
remove
plug_in

echo "With dirty data, while the disk still answers"
create_plain "backing=$(spare_disk)" size=8M mode=writeback
hold
write_at /dev/rcache0 1M dirty
unplug
assert "$(counter dirty_pages)" = 0
remove
plug_in
holds "$(spare_disk)" 1M dirty

echo "With dirty data, when it does not"
scsi_disk dev_size_mb=8
write_at "$disk" 0 clean
create_plain "backing=$disk" size=8M mode=writeback
hold
write_at /dev/rcache0 1M dirty
echo offline >"/sys/block/${disk#/dev/}/device/state"
echo 1 >"/sys/block/${disk#/dev/}/device/delete"
eventually is state = backing-gone
must_fail sync /dev/rcache0
let_go
refused EIO "$CONTROL/remove" rcache0
assert "$(counter dirty_pages)" = 64
holds /dev/rcache0 1M dirty
echo '- - -' >"$(echo /sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/scsi_host/*/scan)"
find_scsi_disk
refused "EINVAL|EMEDIUMTYPE" /sys/block/rcache0/rcache/reattach /dev/vda
put reattach "$disk"
eventually is state = ok
holds /dev/rcache0 0 clean
remove
holds "$disk" 1M dirty

echo "Under load"
blank "$(spare_disk)"
create "backing=$(spare_disk)" size=2M mode=writeback
start_load /dev/rcache0 journal --span 8 --largest 32 --tolerate-errors
unplug
plug_in
put reattach "$(spare_disk)"
load_advances
stop_loads
# This flush may report that writes were lost.
sync /dev/rcache0 || true
remove
testkit verify "$(spare_disk)" journal
