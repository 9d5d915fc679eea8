# shellcheck shell=bash
# 4 KiB hits through io_uring at depth 32, on one CPU that runs 10^9 instructions a second.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

for kind in ${KINDS:-null_blk-memory ${CACHES[*]}}; do
	up "$kind" "$(backing_for "$kind")" 384
	warm 16
	for op in read write; do
		run_fio --size=16m --bs=4k --rw=rand$op --time_based --ramp_time=50ms --runtime=400ms \
			--ioengine=io_uring --iodepth=32 --iodepth_batch_submit=32 --iodepth_batch_complete_max=32 \
			--fixedbufs --registerfiles
		result "4 KiB $op hits at depth 32" "$kind" IOPS "$IOPS" "$HITS"
	done
	down
done
