# shellcheck shell=bash
# Instructions for one 4 KiB hit, one request at a time.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

for kind in ${KINDS:-null_blk null_blk-memory brd ${CACHES[*]}}; do
	up "$kind" "$(backing_for "$kind")" 384
	warm 16
	for op in read write; do
		run_fio --size=16m --bs=4k --rw=rand$op --ioengine=psync --time_based --ramp_time=50ms --runtime=400ms
		result "4 KiB $op hit" "$kind" instructions "$(instructions)" "$HITS"
	done
	down
done
