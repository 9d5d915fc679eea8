# shellcheck shell=bash
# With sequential_cutoff=auto, a stream may use free pages, is cached when it is re-read and fits, and does
# not evict a hot set. It is read ahead or written behind only on a slow disk. The guest's clock counts
# instructions, so the disks' speeds do not depend on the host.
# needs: stock
# options: --icount
. "$TESTS/lib/guest.sh"

# grows COUNTER OFFSET MIB: reads a stream, and prints by how many MiB the counter has grown.
grows() {
	local before
	before=$(counter "$1")
	read_at /dev/rcache0 "$2" "$3M" 128K >/dev/null
	echo $((($(counter "$1") - before) / 256))
}

# from_disk OFFSET MIB: reads a stream, and prints how many MiB came from the disk.
from_disk() {
	local before
	before=$(disk_stat /dev/nullb0 read_sectors)
	read_at /dev/rcache0 "$1" "$2M" 128K >/dev/null
	echo $((($(disk_stat /dev/nullb0 read_sectors) - before) / 2048))
}

scan=$(scaled 128 320)
for nanoseconds in 5000 4000000; do
	echo "A disk that takes $nanoseconds ns"
	modprobe null_blk irqmode=2 completion_nsec=$nanoseconds max_sectors=2048
	create backing=/dev/nullb0 size=32M
	assert "$(get sequential_cutoff) $(get streams)" = "auto judged"
	assert "$(from_disk 1G 12)" -ge 12
	assert "$(from_disk 1G 12)" = 0

	if [ $nanoseconds = 5000 ]; then
		assert "$(grows bypassed 2G "$scan")" -ge $((scan - 20))
	else
		assert "$(grows prefetch_used 2G "$scan")" -ge $((scan - 20))
	fi
	assert "$(from_disk 1G 12)" = 0

	# The cache is full, so this stream is cached only when it is re-read.
	assert "$(from_disk 3G 12)" -ge 12
	from_disk 3G 12
	assert "$(from_disk 3G 12)" -le 1

	put mode writeback
	writes=$(disk_stat /dev/nullb0 writes) bypassed=$(counter bypassed)
	fio --name=stream --filename=/dev/rcache0 --direct=1 --rw=write --bs=64k --offset=4g --size=64m --end_fsync=1 --output=/dev/null
	if [ $nanoseconds = 5000 ]; then
		assert $(($(counter bypassed) - bypassed)) -ge $((56 * 256))
	else
		writes=$(($(disk_stat /dev/nullb0 writes) - writes))
		assert $writes -ge 1 -a $writes -le 256
	fi
	# Write-behind may have evicted an eighth of the cache.
	assert "$(from_disk 3G 12)" -le 5
	remove
	rmmod null_blk
done
