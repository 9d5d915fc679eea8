# shellcheck shell=bash
# A large read over scattered cached sectors goes to the disk whole, and returns the cache's data.
. "$TESTS/submit/lib/disks.sh"

null_disk irqmode=2 completion_nsec=100000 memory_backed=1
echo 2 >/sys/block/nullb0/queue/nomerges
random_file data 1M
random_file sector 512
write_at /dev/nullb0 0 data
create_plain backing=/dev/nullb0 size=16M mode=writeback

# The large read is cached in the first round, and bypasses the cache in the second.
for cutoff in 0 4K; do
	put flush 1
	put drop 1
	put sequential_cutoff 0
	for at in 100 333 334 777 1500; do
		at=$((at + ${#cutoff}))
		write_at /dev/rcache0 $((at * 512)) sector
		dd if=sector of=data bs=512 seek=$at conv=notrunc status=none
		read_at /dev/rcache0 $((((at + 64) & ~7) * 512)) 8K >/dev/null
	done
	put sequential_cutoff $cutoff
	before=$(disk_stat /dev/nullb0 reads)
	holds /dev/rcache0 0 data
	# The disk takes 128 segments at once.
	assert $(($(disk_stat /dev/nullb0 reads) - before)) -le 3
done
