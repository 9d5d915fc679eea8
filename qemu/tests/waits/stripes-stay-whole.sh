# shellcheck shell=bash
# Full-stripe writes reach a RAID 5 unsplit in every mode, so the array needs no read-modify-write. Such large
# requests keep their data, also with a mirror.
# options: --packages mdadm
. "$TESTS/submit/lib/disks.sh"

member_reads() { awk '{sum += $3} END {print sum}' /sys/block/nullb[0-3]/stat; }

modprobe raid456
null_disk nr_devices=4 memory_backed=1 irqmode=2 completion_nsec=1000000
mdadm --create /dev/md0 --run --assume-clean --bitmap=none --level 5 --chunk 512 --size 32M -n 4 /dev/nullb[0-3]
stripe=$(blockdev --getioopt /dev/md0)
for options in mode=writethrough mode=writeback mode=passthrough 'mode=writeback mirror=/dev/vda'; do
	random_file data $((4 * stripe))
	create_plain backing=/dev/md0 size=32M "$options"
	assert "$(</sys/block/rcache0/queue/max_sectors_kb)" = $((stripe / KiB))
	before=$(member_reads)
	write_at /dev/rcache0 "$stripe" data "$stripe"
	put flush 1
	assert "$(member_reads)" = "$before"
	for _ in cached dropped; do
		read_at /dev/rcache0 "$stripe" $((4 * stripe)) "$stripe" | cmp - data
		put drop 1
	done
	remove
	holds /dev/md0 "$stripe" data
done
mdadm --stop /dev/md0
