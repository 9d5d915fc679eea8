# shellcheck shell=bash
# A miss is sent by its submitter and ends in the disk's completion, whichever context that has.
# In passthrough the manager sleeps through it all.
. "$TESTS/submit/lib/disks.sh"

# Prints how many of about 300 requests went to a worker thread.
hops() {
	traced workqueue/workqueue_execute_start 0 job --offset=16M --number_ios=300 --randseed=$RANDOM "$@" |
		grep -c run_in_thread || true
}
manager_switches() { grep ctxt_switches "/proc/$(pgrep rcache-manager)/status"; }
manager_sleeps() { [ "$(manager_switches)" = "$(sleep 0.5 && manager_switches)" ]; }

# At once, in a soft interrupt, and in a hard one.
for irqmode in 0 1 2; do
	null_disk irqmode=$irqmode memory_backed=1 completion_nsec=200000
	create backing=/dev/nullb0 size=512M prefetch=off
	count_exactly
	for load in '--ioengine=psync --rw=randrw' '--ioengine=io_uring --iodepth=8 --rw=randrw --bs=8k'; do
		read -ra options <<<"$load"
		assert "$(hops "${options[@]}")" -le 30
	done
	testkit exercise /dev/rcache0 "journal$irqmode" --span 8 --requests "$(scaled 100 3000)"
	remove
	testkit verify /dev/nullb0 "journal$irqmode"
done

echo "A long copy leaves the interrupt"
create backing=/dev/nullb0 size=512M prefetch=off
count_exactly
assert "$(hops --rw=randread --bs=512k --number_ios=40)" -ge 20

put mode passthrough
eventually manager_sleeps
before=$(manager_switches)
assert "$(hops --rw=randrw --bs=512k --number_ios=40)" = 0
assert "$(manager_switches)" = "$before"
