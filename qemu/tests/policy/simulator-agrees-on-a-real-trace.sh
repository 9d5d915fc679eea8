# shellcheck shell=bash
# With the default settings and a slow disk, the module, its curve and the
# simulator agree on the traces of a virtual machine and of a Windows boot.
# needs: TRACES stock
# options: --icount
# timeout: 3600
. "$TESTS/lib/guest.sh"
. "$TESTS/policy/lib/agreement.sh"

# convert TRACE PROGRAM: makes the file "iolog". The awk program calls request() for each row.
convert() {
	xz -dcf "/mnt/share/traces/$1"* | awk -F, '
		function request(reads, offset, bytes) {printf "/dev/rcache0 %s %.0f %d\n", reads ? "read" : "write", offset, bytes}
		BEGIN {print "fio version 2 iolog\n/dev/rcache0 add\n/dev/rcache0 open"}
		END {print "/dev/rcache0 close"}'"$2" >iolog
}

modprobe null_blk gb=256 irqmode=2 completion_nsec=4000000 max_sectors=2048

# The simulator assumes that a prefetch starts before the next request, but the replayed requests come without a pause.
TOLERANCE=0.03
# shellcheck disable=SC2016 # These are awk's fields.
convert win-boot-2023.csv '{request($4 == "Read", $5, $6)}'
agree /dev/nullb0 360M adaptive both
# shellcheck disable=SC2016
convert cloudphysics.csv 'NR > 1 {request($3 == "28", $5 * 512, $4)}'
agree /dev/nullb0 100M adaptive both

unset TOLERANCE
agree /dev/nullb0 100M adaptive off
curve_agrees adaptive
