# shellcheck shell=bash
# CPUs come and go, and the queue changes its scheduler and depth, under load.
# options: --cpus 2
. "$TESTS/lib/guest.sh"

queue=/sys/block/rcache0/queue
cpu=/sys/devices/system/cpu/cpu1/online
trap 'echo 1 >$cpu' EXIT

modprobe kyber-iosched
echo "A cache that is made while a CPU is away"
echo 0 >$cpu
create backing=/dev/vda size=2M mode=writeback
echo 1 >$cpu
start_load /dev/rcache0 journal --span 8 --largest 32 --threads 8

for ((round = 0; round < $(scaled 1 15); round++)); do
	for scheduler in mq-deadline kyber none; do
		echo $scheduler >$queue/scheduler
		echo $((8 << round % 3)) >$queue/nr_requests
		for online in 0 1; do
			echo $online >$cpu
			load_advances
		done
	done
done
stop_loads

echo "What an absent CPU had written is not stranded"
taskset -c 1 testkit exercise /dev/rcache0 journal --span 8 --mix write=1 --largest 4 --requests 20
echo 0 >$cpu
put dirty_expire_ms 10
eventually is stats/dirty_pages = 0
testkit verify /dev/vda journal
remove
