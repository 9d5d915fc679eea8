# shellcheck shell=bash
# The module, its curve and the simulator agree on a virtual machine's trace.
# needs: TRACES
# timeout: 3600
. "$TESTS/lib/guest.sh"
. "$TESTS/policy/lib/agreement.sh"

xz -dcf /mnt/share/traces/cloudphysics.csv* | awk -F, '
	NR == 1 {print "fio version 2 iolog\n/dev/rcache0 add\n/dev/rcache0 open"; next}
	{printf "/dev/rcache0 %s %.0f %d\n", $3 == "28" ? "read" : "write", $5 * 512, $4}
	END {print "/dev/rcache0 close"}' >iolog

modprobe null_blk irqmode=0
agree /dev/nullb0 100M s3fifo off
curve_agrees s3fifo
# The simulator assumes that a guess arrives before the next request does.
agree /dev/nullb0 100M s3fifo both --thinktime=500
