# shellcheck shell=bash
# Sequential reads with and without a tier that holds part of the data. The disk takes no time,
# so that nothing hides the tier's cost.
# shellcheck source=qemu/bench/tiers/lib.sh
. /opt/rcache/bin/lib.sh

null_disk empty 1024 irqmode=0
modprobe brd rd_nr=1 rd_size=$((128 << 10))
declare -A without
for request in 4k 128k 1m; do
	for tier in none filled; do
		echo "backing=/dev/empty size=16M" >/sys/kernel/rcache/create
		[ $tier = none ] || echo /dev/ram0 >$RCACHE/tier_add
		read_report . /dev/rcache0 --rw=randread --bs=64k --size=256m --io_size=96m >/dev/null
		# The first scan pushes the randomly read pages out of RAM.
		for scan in first second; do
			iops=$(read_report .iops /dev/rcache0 --rw=read --bs=$request --gtod_reduce=1)
			[ $tier != none ] || without[$scan]=$iops
			result "$request reads, $scan scan" "tier: $tier" instructions "$(calculate "1e9 / $iops")" \
				"$(calculate "100 * (${without[$scan]} / $iops - 1)" %+.1f)%"
		done
		echo rcache0 >/sys/kernel/rcache/remove
	done
done
