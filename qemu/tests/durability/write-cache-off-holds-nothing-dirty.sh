# shellcheck shell=bash
# With queue/write_cache set to "write through", the block layer sends no flushes, so the cache must hold no
# dirty data.
. "$TESTS/lib/guest.sh"

create_plain backing=/dev/vda size=16M mode=writeback
hold
random_file before 256K
random_file after 256K
write_at /dev/rcache0 0 before
assert "$(counter dirty_pages)" = 64

echo 'write through' >/sys/block/rcache0/queue/write_cache
assert "$(</sys/block/rcache0/queue/write_cache)" = 'write through'
holds /dev/vda 0 before
write_at /dev/rcache0 1M after
holds /dev/vda 1M after
assert "$(counter dirty_pages)" = 0

echo 'write back' >/sys/block/rcache0/queue/write_cache
write_at /dev/rcache0 2M after
assert "$(counter dirty_pages)" = 64
sync /dev/rcache0
holds /dev/vda 2M after
