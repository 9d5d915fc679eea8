# shellcheck shell=bash
# A disk with protection information checksums each write, so the pages of a file
# system above the cache must not change while they are written.
# needs: stock
. "$TESTS/stack/lib/stack.sh"

scsi_disk dev_size_mb=32 dif=1 dix=1 guard=0 max_queue=2 delay=1
make_filesystem ext4 "$disk"
for mode in writearound $(scaled '' 'writethrough writeback passthrough'); do
	create "backing=$disk" size=4M "mode=$mode"
	assert "$(</sys/block/rcache0/queue/stable_writes)" = 1
	mount /dev/rcache0 /mnt/live
	fio --output=/dev/null --filename=/mnt/live/file --size=8M --time_based --runtime="$(scaled 4 15)" \
		--refill_buffers --invalidate=0 --name=whole --rw=write --bs=1M --fsync=8 --name=parts --rw=randwrite --bs=4k
	umount /mnt/live
	assert "$(counter io_errors)" = 0
	remove
done
must_fail logged 'GUARD check failed'
