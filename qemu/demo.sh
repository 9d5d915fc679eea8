# shellcheck shell=bash
# Runs in the guest: the same fio jobs on a slow disk, without and with a cache.
set -euo pipefail

DELAY_MS=5
DATA=64M
CACHE_SIZE=128M
stats=/sys/block/rcache0/rcache/stats

# iops DEVICE PATTERN
iops() {
	echo "fio: $2 on $1" >&2
	fio --name=demo --filename="$1" --rw="$2" --rwmixread=70 --bs=4k --size=$DATA --direct=1 \
		--ioengine=libaio --iodepth=4 --time_based --runtime=3 --output-format=json |
		jq '.jobs[0] | .read.iops + .write.iops | round'
}

count() { echo $(($(<"$stats/read_$1") + $(<"$stats/write_$1"))); }

patterns=(randread randwrite randrw)
declare -A title=([randread]='random read' [randwrite]='random write' [randrw]='70% read, 30% write') bare

modprobe dm-delay
dmsetup create slow --table "0 $(blockdev --getsz /dev/vda) delay /dev/vda 0 $DELAY_MS"
for pattern in "${patterns[@]}"; do bare[$pattern]=$(iops /dev/mapper/slow "$pattern"); done

create="backing=/dev/mapper/slow size=$CACHE_SIZE mode=writeback"
echo "echo '$create' > /sys/kernel/rcache/create" >&2
echo "$create" >/sys/kernel/rcache/create
echo "Warming the cache with one pass over the data" >&2
fio --name=warm --filename=/dev/rcache0 --rw=randread --bs=64k --size=$DATA --direct=1 \
	--ioengine=libaio --iodepth=16 >/dev/null

rows=$(for pattern in "${patterns[@]}"; do
	hits=$(count hits) misses=$(count misses)
	cached=$(iops /dev/rcache0 "$pattern")
	echo "${title[$pattern]}:${bare[$pattern]}:$cached:$(($(count hits) - hits)):$(($(count misses) - misses))"
done)
echo rcache0 >/sys/kernel/rcache/remove

machine=emulated
! grep -q kvm-clock /sys/devices/system/clocksource/*/available_clocksource || machine=KVM
echo
echo "4 KiB IOPS at depth 4: $DATA of data, a $DELAY_MS ms disk, a warm $CACHE_SIZE writeback cache ($machine guest)"
echo
awk -F: 'BEGIN {printf "%-20s %8s %8s %9s %10s\n", "", "disk", "rcache", "speed-up", "hit ratio"}
	{printf "%-20s %8d %8d %8.0fx %9.1f%%\n", $1, $2, $3, $3 / $2, 100 * $4 / ($4 + $5)}' <<<"$rows"
