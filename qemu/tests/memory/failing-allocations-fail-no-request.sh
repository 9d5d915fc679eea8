# shellcheck shell=bash
# When the module's allocations fail, requests of the largest size still succeed, and create either succeeds
# or leaks nothing.
# needs: debug
. "$TESTS/lib/guest.sh"

# starve PERCENT: also the allocations that may sleep, in the module's threads and in workers.
starve() {
	local thread fault
	for thread in $(cache_threads) $(pgrep -P 2 kworker); do echo 1 2>/dev/null >"/proc/$thread/make-it-fail" || true; done
	for fault in /sys/kernel/debug/fail{slab,_page_alloc}; do
		echo Y >"$fault/task-filter"
		echo N >"$fault/ignore-gfp-wait"
		echo "$1" >"$fault/probability"
	done
	echo N | tee /sys/kernel/debug/{fail_page_alloc/ignore-gfp-highmem,failslab/cache-filter} >/dev/null
}

recover() {
	echo Y >/sys/kernel/debug/fail_page_alloc/ignore-gfp-highmem
	fail_allocations 0
}
trap recover EXIT

# meets FAULT COMMAND...: demands that the fault strikes while the command runs.
meets() {
	local left=/sys/kernel/debug/$1/times budget=100000000
	echo $budget >"$left"
	"${@:2}"
	echo "$1 struck $((budget - $(<"$left"))) times"
	assert "$(<"$left")" -lt $budget
}

# Unlike virtio, this disk allocates nothing for a request.
modprobe scsi_debug dev_size_mb=32 delay=0
eventually compgen -G '/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*' >found
disk=/dev/$(basename "$(<found)")
eventually test -b "$disk"

echo "The failures that the other tests run under reach the module's slabs"
create "backing=$disk" size=8M mode=writeback
meets failslab testkit exercise /dev/rcache0 journal --requests 1000
remove

for mode in writeback writethrough; do
	for percent in 10 50 90; do
		echo "$mode, $percent%"
		create "backing=$disk" size=8M "mode=$mode"
		starve $percent
		meets fail_page_alloc testkit exercise /dev/rcache0 journal --askew --largest 4096 \
			--requests "$(scaled 100 1000)" --mix read=45,write=45,fua=5,flush=2,zero=3
		put flush 1
		recover
		remove
		testkit verify "$disk" journal
	done
done

echo "Each allocation of create in turn"
failures=0
# The kernel's partition scan prints a stack when its vmalloc fails. Other stacks are trouble.
dmesg -n 4
echo N | tee /sys/kernel/debug/{fail{slab,_page_alloc}/ignore-gfp-wait,failslab/cache-filter} >/dev/null
for ((nth = 1; ; nth += $(scaled 7 1))); do
	# Opening a file allocates too, so they are all open beforehand.
	{
		created=1
		echo $nth >&3
		echo "backing=$disk size=4M mode=writeback" || created=''
		read -ru 3 unspent
		echo 0 >&3
	} 3<>/proc/self/fail-nth >"$CONTROL/create" 2>/dev/null
	if [ -n "$created" ]; then remove; else failures=$((failures + 1)); fi
	assert ! -e /sys/block/rcache0
	[ "$unspent" = 0 ] || break
done
dmesg -c | sed '/vmalloc error/,\|</TASK>|d' >messages
dmesg -n 7
check_messages <messages
note "create failed cleanly $failures times in $nth allocations"
assert $failures -gt 0
testkit verify "$disk" journal
