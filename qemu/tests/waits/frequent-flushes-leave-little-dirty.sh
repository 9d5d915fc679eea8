# shellcheck shell=bash
# In writeback mode without a mirror, scattered writes are written through while flushes are frequent. They
# stay dirty again once the flushes stop.
# options: --icount
. "$TESTS/submit/lib/disks.sh"

scatter() { job --rw=randwrite --number_ios=50 --randseed=$RANDOM; }

null_disk irqmode=2 completion_nsec=1000000
create backing=/dev/nullb0 size=32M mode=writeback
count_exactly
exec 3</dev/rcache0
scatter
assert "$(counter dirty_pages)" = 50

while :; do dd if=/dev/null of=/dev/rcache0 conv=notrunc,fsync status=none && sleep 0.1; done &
flusher=$!
sleep 2
destaged=$(counter destaged)
scatter
assert "$(counter dirty_pages)" = 0
assert "$(counter destaged)" = "$destaged"

kill $flusher
sleep 2
scatter
assert "$(counter dirty_pages)" = 50
exec 3<&-
