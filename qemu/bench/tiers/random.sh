# shellcheck shell=bash
# Usage: random.sh nvme|nbd MEMBERS MIB
# The paper's benchmark, in its proportions: the same random 4 KiB reads twice, as many as the
# data has pages. The RAM cache holds a quarter of the data, and each tier device an eighth.
# shellcheck source=qemu/bench/tiers/lib.sh
. /opt/rcache/bin/lib.sh

DATA=$(($2 * $3))
connect "$@"
# One request at a time, like a disk with one arm.
null_disk slow $DATA irqmode=2 completion_nsec=$((DISK_US * 1000)) hw_queue_depth=1
report_disk /dev/slow

declare -A without
for count in 0 2 4 8; do
	echo "backing=/dev/slow size=$((DATA / 4))M" >/sys/kernel/rcache/create
	for member in "${MEMBERS[@]:0:count}"; do echo "$member" >$RCACHE/tier_add; done
	for pass in first second; do
		before=$(sectors_read slow)
		seconds=$(read_report '.runtime / 1000' /dev/rcache0 --rw=randread --norandommap --randseed=1)
		cached=$(calculate "100 - 100 * ($(sectors_read slow) - $before) / ($DATA * 2048)" %.1f)
		[ $count != 0 ] || without[$pass]=$seconds
		faster=$(calculate "${without[$pass]} / $seconds" %.2f)
		result "$pass pass" "$count tier devices" seconds "$seconds" \
			"$faster times as fast; $cached% from cache, $(<$RCACHE/stats/tier_errors) tier errors"
	done
	echo rcache0 >/sys/kernel/rcache/remove
done
recheck_network
