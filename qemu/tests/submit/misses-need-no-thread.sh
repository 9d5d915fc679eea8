# shellcheck shell=bash
# A miss needs no worker thread: its submitter sends the bio, and the disk's completion ends the request, in
# whichever context that runs. In passthrough mode the manager thread does not wake either.
# options: --cpus 2
. "$TESTS/submit/lib/disks.sh"

disk_requests() { echo $(($(disk_stat /dev/nullb0 reads) + $(disk_stat /dev/nullb0 writes))); }

# count_hops REQUESTS OPTION...: runs fio, and sets $hops to how often a worker thread ran for its requests.
count_hops() {
	local before
	before=$(disk_requests)
	traced workqueue/workqueue_execute_start 0 job --offset=16M --number_ios="$1" --randseed=$RANDOM "${@:2}" >events
	# The block layer may merge a few requests, and a few reads may hit.
	assert $(($(disk_requests) - before)) -ge $(($1 * 9 / 10))
	hops=$(awk '/run_in_thread/ {count++} END {print count + 0}' events)
}

manager_switches() { grep ctxt_switches "/proc/$(pgrep rcache-manager)/status"; }
manager_sleeps() {
	local before
	before=$(manager_switches) || fail "the manager thread is missing"
	sleep 0.5
	[ "$(manager_switches)" = "$before" ]
}

# null_blk completes inline, in a softirq, and in a hard interrupt. The softirq needs a second CPU.
for irqmode in 0 1 2; do
	null_disk irqmode=$irqmode memory_backed=1 completion_nsec=200000
	create backing=/dev/nullb0 size=512M prefetch=off
	count_exactly
	for load in '--ioengine=psync --rw=randrw' '--ioengine=io_uring --iodepth=8 --rw=randrw --bs=8k'; do
		read -ra options <<<"$load"
		count_hops 300 "${options[@]}"
		assert "$hops" -le 30
	done
	testkit exercise /dev/rcache0 "journal$irqmode" --span 8 --requests "$(scaled 100 3000)"
	remove
	testkit verify /dev/nullb0 "journal$irqmode"
done

echo "A long copy leaves the interrupt"
create backing=/dev/nullb0 size=512M prefetch=off
count_exactly
count_hops 40 --rw=randread --bs=512k
assert "$hops" -ge 20

put mode passthrough
eventually manager_sleeps
before=$(manager_switches)
count_hops 40 --rw=randrw --bs=512k
assert "$hops" = 0
assert "$(manager_switches)" = "$before"
