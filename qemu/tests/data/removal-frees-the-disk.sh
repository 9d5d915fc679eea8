# shellcheck shell=bash
# The backing device can be claimed again as soon as a removal returns, even if a sync that waited for the
# removal has not been scheduled since.
# options: --cpus 2
# needs: FULL stock
. "$TESTS/lib/guest.sh"

taskset -pc 0 $BASHPID
echo -1 >/proc/sys/kernel/sched_rt_runtime_us
echo 0 >/sys/kernel/debug/sched/fair_server/cpu1/runtime
echo 0 >/proc/sys/kernel/timer_migration
echo 1 >/sys/devices/virtual/workqueue/cpumask
modprobe null_blk irqmode=2 completion_nsec=900000000 gb=1
modprobe brd rd_nr=1 rd_size=16384
create backing=/dev/nullb0 size=8M mode=writeback mirror=/dev/ram0
dd if=/dev/zero of=/dev/rcache0 bs=4k count=1 oflag=direct status=none
for thread in $(pgrep -P 2 rcache); do taskset -pc 0 "$thread" >/dev/null 2>&1 || true; done
(remove && create backing=/dev/nullb0 size=8M) &
remover=$!
sleep 0.1
taskset -c 1 blockdev --flushbufs /dev/nullb0 &
until grep -qs rcache /proc/$!/stack || [ ! -e /proc/$! ]; do :; done
# shellcheck disable=SC2016 # For the other shell.
taskset -c 1 chrt -f 1 bash -c 'while [ $SECONDS -lt 9 ]; do :; done'
wait $remover
