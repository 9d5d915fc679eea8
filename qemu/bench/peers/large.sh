# shellcheck shell=bash
# Instructions for one large hit.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

for kind in brd rcache; do
	up "$kind" /dev/ram0 64
	warm 16
	for size in 128 1024; do
		for op in read write; do
			run_fio --size=16m --bs=${size}k --rw=rand$op --ioengine=psync --time_based --ramp_time=50ms --runtime=500ms
			result "$size KiB $op hit" "$kind" instructions "$(instructions)" "$HITS"
		done
	done
	down
done
