# shellcheck shell=bash
# 70% reads and 30% writes with Zipf popularity, over a 1 ms disk, with a cache for a tenth of the data.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

FIO=("${FIO[@]/--gtod_reduce=1/--lat_percentiles=1}")
load=(--size=320m --bs=4k --rw=randrw --rwmixread=70 --random_distribution=zipf:0.99 --randseed=1
	--ioengine=io_uring --iodepth=16 --time_based)
for kind in ${KINDS:-${CACHES[*]}}; do
	slow_disk slow 352
	up "$kind" /dev/slow 32
	quiet_fio "${load[@]}" --runtime=1500ms
	run_fio "${load[@]}" --ramp_time=200ms --runtime=1s
	result "Zipf 70/30" "$kind" IOPS "$IOPS" "$HITS"
	for op in read write; do
		result "Zipf 70/30, p99 of ${op}s" "$kind" microseconds \
			"$(jq ".jobs[0].$op.lat_ns.percentile[\"99.000000\"] / 1000" <<<"$REPORT")"
	done
	down
done
