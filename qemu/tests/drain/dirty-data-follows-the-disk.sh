# shellcheck shell=bash
# The cache holds no more dirty data than its disk can write in dirty_drain_ms. That allows far more
# contiguous than scattered data, and less when the disk slows down. With dirty_drain_ms=0, only the
# watermarks apply.
. "$TESTS/submit/lib/disks.sh"

burst() { job --ioengine=libaio --iodepth=4 --rw=randwrite --norandommap --randseed=$RANDOM --number_ios="$1"; }

# The disk takes one command at a time, for 10 ms, so 50 commands fit into a dirty_drain_ms of 500.
null_disk irqmode=2 completion_nsec=10000000 hw_queue_depth=1
mapped disk /dev/nullb0 healthy
create backing=/dev/mapper/disk size=64M mode=writeback
hold
count_exactly
assert "$(get dirty_drain_ms) $(counter drain_time_ms)" = '5000 0'
put dirty_expire_ms 3600000

put dirty_drain_ms 0
burst 150
assert "$(counter dirty_pages)" -ge 145
assert "$(counter drain_time_ms)" -ge 1000
rcachectl status rcache0 | grep 'Drain time'
rcachectl metrics | grep -E '^rcache_drain_time_seconds\{device="rcache0"\} [1-9]'
put flush 1
assert "$(counter drain_time_ms)" = 0

put dirty_drain_ms 500
burst 300
assert "$(counter dirty_pages)" -le 75
put flush 1

echo "Contiguous data is cheap"
put dirty_drain_ms 2000
random_file data 2M
write_at /dev/rcache0 0 data 4K
assert "$(counter dirty_pages)" = 512
put flush 1

echo "The disk slows down"
table disk "0 $(blockdev --getsz /dev/nullb0) delay /dev/nullb0 0 0 /dev/nullb0 0 400"
put dirty_drain_ms 0
for _ in 1 2 3; do
	burst 2
	put flush 1
done
burst 20
# At 10 ms each, these writes would take 200 ms.
assert "$(counter drain_time_ms)" -ge 800

put dirty_drain_ms auto
assert "$(get dirty_drain_ms)" = 5000
