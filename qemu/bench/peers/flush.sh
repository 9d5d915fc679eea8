# shellcheck shell=bash
# Instructions for some writes and a flush, in a small and a large full cache.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

null_disk empty 2048
for mib in 16 1024; do
	up rcache /dev/empty $mib
	echo 0 >$RCACHE/sequential_cutoff
	quiet_fio --size=${mib}m --bs=1m --rw=read --ioengine=psync
	for pages in 1 64; do
		run_fio --size=$((mib * 15 / 16))m --bs=4k --rw=randwrite --ioengine=psync --fdatasync=$pages \
			--time_based --runtime=300ms
		result "Dirty pages: $pages" "rcache, $mib MiB" instructions \
			"$(instructions | awk -v pages=$pages '{print $1 * pages}')" "$HITS"
	done
	down
done
