# shellcheck shell=bash
# Dirty data outlasts a disk that vanishes, and reaches it when it comes back.
. "$TESTS/lib/guest.sh"

spare_disk() { grep -lx spare /sys/block/vd*/serial | sed 's|/sys/block|/dev|; s|/serial||'; }

unplug() {
	echo 1 >"$(realpath "/sys/block/$(basename "$(spare_disk)")/device/..")/remove"
	eventually is state = backing-gone
}

plug_in() {
	echo 1 >/sys/bus/pci/rescan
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

echo "With dirty data"
create_plain "backing=$(spare_disk)" size=8M mode=writeback
write_at /dev/rcache0 1M dirty
unplug
must_fail sync /dev/rcache0
refused EIO "$CONTROL/remove" rcache0
assert "$(counter dirty_pages)" = 64
holds /dev/rcache0 1M dirty
plug_in
refused "EINVAL|EMEDIUMTYPE" /sys/block/rcache0/rcache/reattach /dev/vda
put reattach "$(spare_disk)"
eventually is state = ok
holds /dev/rcache0 0 clean
remove
holds "$(spare_disk)" 1M dirty

echo "Under load"
blank "$(spare_disk)"
create "backing=$(spare_disk)" size=2M mode=writeback
start_load /dev/rcache0 journal --span 8 --largest 32 --tolerate-errors
unplug
plug_in
put reattach "$(spare_disk)"
load_advances
stop_loads
remove
testkit verify "$(spare_disk)" journal
