# shellcheck shell=bash
# Flush elision: while the log has every completed write, the block layer drops flushes. When the elision
# ends, each write is durable at its completion until the last close of the device, even if flushes arrive
# again.
. "$TESTS/mirror/lib/local.sh"

flushes() {
	local before
	before=$(disk_stat /dev/rcache0 flushes)
	sync /dev/rcache0
	echo $(($(disk_stat /dev/rcache0 flushes) - before))
}
are_dropped() { [ "$(flushes)" = 0 ]; }

random_file page 4K
mirrored
assert "$(</sys/block/rcache0/queue/write_cache)" = 'write back'
are_dropped

echo "What stacks on the cache meanwhile still sends its flushes"
mapped above /dev/rcache0 healthy
assert "$(<"/sys/dev/block/$(dmsetup info -c --noheadings -o devno above)/queue/write_cache")" = 'write back'

for change in 'mirror_sync flush' 'mirror none'; do
	put mirror_sync write
	eventually are_dropped
	put "${change% *}" "${change#* }"
	random_file page 4K
	write_at /dev/mapper/above 0 page
	holds /dev/vda 0 page
	assert "$(flushes)" = 1
	sleep "$(scaled 1 7)"
	write_at /dev/rcache0 0 page
	assert "$(counter dirty_pages)" = 0
	put flush 1
done

echo "The last close ends that"
dmsetup remove --retry above
put mirror "$LOG"
are_dropped
put mirror none
hold
write_at /dev/rcache0 0 page
assert "$(counter dirty_pages)" = 1
