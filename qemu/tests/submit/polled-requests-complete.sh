# shellcheck shell=bash
# io_uring with IOPOLL reads and writes a cache, with hits and misses.
. "$TESTS/submit/lib/disks.sh"

null_disk irqmode=2 completion_nsec=100000 memory_backed=1
for mode in writethrough writeback passthrough; do
	create backing=/dev/nullb0 size=8M mode=$mode
	job --ioengine=io_uring --hipri --iodepth=8 --rw=randwrite --size=1M --verify=crc32c
	remove
done
