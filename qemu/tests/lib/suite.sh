# shellcheck shell=bash
# Usage: suite.sh [NAME SECONDS]...
# Runs tests in the guest until one fails, and tidies up after each. qemu/test
# reads the lines "@start NAME" and "@end STATUS".
exec 2>&1
# shellcheck source=qemu/tests/lib/guest.sh
. "$TESTS/lib/guest.sh"

show_caches() {
	grep -rs '' /sys/block/rcache*/rcache/{state,mode,size,stats} | sed 's|.*/||' | paste -sd ' ' | fold -sw 120 || true
}

# Removes one layer of whatever a test has stacked; fails while anything is left.
dismantle() {
	local left='' path
	while read -r _ path _; do
		[[ $path == /mnt/* && $path != /mnt/share ]] || continue
		umount "$path" || left=1
	done < <(tac /proc/mounts)
	for path in /sys/block/rcache*; do
		[ ! -e "$path" ] || echo "${path##*/} force" >$CONTROL/remove || left=1
	done
	if compgen -G '/sys/block/dm-*' >/dev/null; then dmsetup remove_all; fi
	if compgen -G '/sys/block/loop*/loop' >/dev/null; then losetup -D; fi
	[ -z "$left" ] && ! compgen -G '/sys/block/dm-*' >/dev/null
}

tidy_up() {
	local module disk
	has_lines /proc/swaps 2 && swapoff -a
	PATIENCE=60 eventually dismantle
	for module in rcache brd null_blk scsi_debug; do
		[ ! -e "/sys/module/$module/initstate" ] || rmmod "$module"
	done
	for disk in /dev/vd[a-e]; do
		[ "$(disk_stat "$disk" writes)" != "${writes[$disk]:-0}" ] || continue
		blank "$disk"
		[ ! -e "${disk}1" ] || blockdev --rereadpt "$disk"
		writes[$disk]=$(disk_stat "$disk" writes)
	done
	rm -rf /tmp/test /etc/rcache.{toml,state} /var/lib/rcache
}
declare -A writes

# An object is reported once it is 5 seconds old and two scans have missed it.
scan_for_leaks() {
	local kmemleak=/sys/kernel/debug/kmemleak
	[ -e $kmemleak ] || return 0
	sleep 5
	echo scan >$kmemleak
	echo scan >$kmemleak
	! grep '' $kmemleak || fail "kmemleak found these after the tests of this boot"
}

# run_test NAME SECONDS: sets $status. A test that is stuck in the kernel cannot
# be killed, so this does not wait for it.
run_test() {
	local test timer first
	mkdir /tmp/test
	[ ! -e /opt/rcache/rcache.ko ] || [ -e $CONTROL ] || insmod /opt/rcache/rcache.ko
	dmesg -n 7
	fail_some_allocations
	env -C /tmp/test setsid bash "$TESTS/$1.sh" &
	test=$!
	sleep "$2" &
	timer=$!
	status=0
	wait -n -p first "$test" "$timer" || status=$?
	fail_allocations 0
	if [ "$first" = "$timer" ]; then
		echo "FAILED: timed out after $2 s"
		echo w >/proc/sysrq-trigger
		status=1
	fi
	kill -- "$timer" "-$test" 2>/dev/null || true
}

[ ! -e /sys/kernel/debug/kmemleak ] || echo scan=off >/sys/kernel/debug/kmemleak
while [ $# != 0 ]; do
	name=$1
	echo "@start $name"
	echo "test: $name" >/dev/kmsg
	run_test "$name" "$2"
	shift 2
	if [ "$status" != 0 ] && [ "$status" != 77 ]; then
		show_caches
		dmesg | sed -n "\|] test: $name\$|,\$p" | tail -n 12
		exit 1
	fi
	tidy_up
	check_messages < <(dmesg -c)
	echo "@end $status"
done
scan_for_leaks
