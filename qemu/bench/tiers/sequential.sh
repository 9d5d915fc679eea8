# shellcheck shell=bash
# Sequential reads with and without a tier that holds part of the data. The disk takes no time,
# so that nothing hides the tier's cost.
# shellcheck source=qemu/bench/tiers/lib.sh
. /opt/rcache/bin/lib.sh

declare -A without

# scan NAME
scan() {
	local iops
	iops=$(read_report .iops /dev/rcache0 --rw=read --bs="${load%/*}" --size="${load#*/}" --gtod_reduce=1)
	[ "$tier" != none ] || without[$1]=$iops
	result "${load#*/} in reads of ${load%/*}, $1" "tier: $tier" instructions "$(calculate "1e9 / $iops")" \
		"$(calculate "100 * (${without[$1]} / $iops - 1)" %+.1f)%"
}

null_disk empty 512 irqmode=0
modprobe brd rd_nr=1 rd_size=$((64 << 10))
for load in 4k/64m 128k/512m 1m/512m; do
	for tier in none filled; do
		echo "backing=/dev/empty size=8M" >/sys/kernel/rcache/create
		[ $tier = none ] || echo /dev/ram0 >$RCACHE/tier_add
		read_report . /dev/rcache0 --rw=randread --bs=32k --size=64m --io_size=32m >/dev/null
		# This one also pays for writing the randomly read pages that it pushes out of RAM.
		scan "first scan"
		for skip in {17..24}; do
			dd if=/dev/rcache0 of=/dev/null iflag=direct bs=1M skip=$((skip * 8)) count=4 status=none
		done
		scan "later scan"
		echo rcache0 >/sys/kernel/rcache/remove
	done
done
