# shellcheck shell=bash
# One plug holds requests for a cached and an uncached volume of the same disk. The cache must not deadlock if
# the submitter already holds the disk's only tag, a reference to the disk's queue during a freeze, or the
# whole budget of write-back throttling.
# options: --cpus 2
. "$TESTS/submit/lib/disks.sh"

QUEUE=/sys/block/nullb0/queue

batches() {
	fio --name=batches --filename=/dev/rcache0:/dev/mapper/bare --file_service_type=roundrobin --direct=1 --bs=128k \
		--ioengine=libaio --iodepth=8 --iodepth_batch_submit=8 --iodepth_batch_complete_min=8 --rw=randrw \
		--number_ios="$(scaled 200 4000)" --output=/dev/null
}

for tags in 1 64; do
	null_disk irqmode=2 completion_nsec=200000 hw_queue_depth=$tags
	dmsetup create cached --table "0 1048576 linear /dev/nullb0 0"
	dmsetup create bare --table "0 1048576 linear /dev/nullb0 1048576"
	create backing=/dev/mapper/cached size=8M
	batches &
	job=$! freezes=0
	# Each of these freezes the queue for a moment.
	while kill -0 $job 2>/dev/null; do
		echo 0 >$QUEUE/nomerges
		echo 1024 >$QUEUE/max_sectors_kb
		freezes=$((freezes + 2))
	done
	wait $job
	assert $freezes -gt 0

	# The page cache writes both halves of each stripe under one plug.
	echo 1 >$QUEUE/wbt_lat_usec
	dmsetup create both --table "0 131072 striped 2 256 /dev/rcache0 0 /dev/mapper/bare 0"
	dd if=/dev/zero of=/dev/mapper/both bs=1M count="$(scaled 8 64)" conv=fsync status=none
	dmsetup remove --retry both
	remove
	dmsetup remove --retry cached bare
done
