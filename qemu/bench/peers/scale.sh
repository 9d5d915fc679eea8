# shellcheck shell=bash
# Instructions for a read hit, in a small and a large cache full of pages scattered over 64 TiB.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

null_disk wide $((64 << 20))
for mib in 400 4096; do
	up rcache /dev/wide $mib
	# The same seed gives the same pages again. A 64th of the cache stays free.
	scattered=(--bs=4k --rw=randread --randseed=1 --random_generator=tausworthe64)
	quiet_fio "${scattered[@]}" --number_ios=$((mib * 252)) --ioengine=io_uring --iodepth=32 --iodepth_batch=32
	run_fio "${scattered[@]}" --number_ios=100000 --ioengine=psync
	result "4 KiB read hit, scattered" "rcache, $mib MiB" instructions "$(instructions)" \
		"$HITS, $(($(<$RCACHE/stats/metadata_bytes) * 256 / $(<$RCACHE/stats/cached_pages))) KiB of metadata per GiB"
	down
done
