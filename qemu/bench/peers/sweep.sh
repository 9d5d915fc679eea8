# shellcheck shell=bash
# Hits by the number of jobs, in real time. It means little without KVM and many cores.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

for kind in null_blk "${CACHES[@]}"; do
	up "$kind" "$(backing_for "$kind")" 128
	warm 48
	for jobs in 1 2 4 8 12 16 24 32 48 64 96 128; do
		[ $jobs -le "$(nproc)" ] || break
		for op in read write; do
			run_fio --size=48m --bs=4k --rw=rand$op --ioengine=psync --numjobs=$jobs --time_based --runtime=3s
			result "$kind, ${op}s" "$jobs jobs" IOPS "$IOPS" "$HITS"
		done
	done
	down
done
