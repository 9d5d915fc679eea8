# shellcheck shell=bash
# A virtual machine's disk trace, replayed twice: by fio, which verifies every
# block that it wrote, and by testkit, which also checks each read as it happens.
# needs: TRACES
# options: --disk 32G --mem 2G
# timeout: 3600
. "$TESTS/lib/guest.sh"

DISK=/dev/vdh
CACHE_SIZE=256M

hit_ratio() {
	awk -v rh="$(counter read_hits)" -v rm="$(counter read_misses)" \
		-v wh="$(counter write_hits)" -v wm="$(counter write_misses)" \
		'BEGIN {printf "hit ratio %.3f for reads, %.3f for writes, %.3f in all\n", rh / (rh + rm), wh / (wh + wm), (rh + wh) / (rh + rm + wh + wm)}'
}

xz -dcf /mnt/share/traces/cloudphysics.csv* | awk -F, '
	NR == 1 {print "fio version 2 iolog\n/dev/rcache0 add\n/dev/rcache0 open"; next}
	{printf "/dev/rcache0 %s %.0f %d\n", $3 == "28" ? "read" : "write", $5 * 512, $4}
	END {print "/dev/rcache0 close"}' >iolog
requests=$(grep -cE ' (read|write) ' iolog)
assert "$requests" -gt 1000

create backing=$DISK size=$CACHE_SIZE mode=writeback
testkit exercise /dev/rcache0 journal --trace iolog --threads 1
note "$requests requests, $CACHE_SIZE writeback cache, default settings: $(hit_ratio)"
remove
testkit verify $DISK journal

blank $DISK
create backing=$DISK size=$CACHE_SIZE mode=writeback
# Writes overlap in part, so each sector carries a checksum of its own.
fio --name=replay --read_iolog=iolog --direct=1 --verify=crc32c --verify_interval=512 --verify_write_sequence=0 \
	--verify_fatal=1 --verify_state_save=0 --output-format=json --output=fio.json
note "fio, with its $(jq ".jobs[0] | .read.total_ios + .write.total_ios - $requests" fio.json) verifying reads: $(hit_ratio)"
assert "$(jq '.jobs[0] | .read.total_ios + .write.total_ios' fio.json)" -gt "$requests"
assert "$(counter io_errors)" = 0
