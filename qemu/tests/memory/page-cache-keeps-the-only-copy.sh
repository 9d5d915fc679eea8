# shellcheck shell=bash
# Buffered reads are cached while memory is plentiful, and for a cgroup at its memory limit. Once the page
# cache refaults, rcache frees the double-cached pages and keeps the pages that direct I/O uses.
# options: --cpus 2 --mem 400M
# needs: FULL stock
. "$TESTS/lib/guest.sh"

cached_mib() { echo $(($(counter cached_pages) / 256)); }
direct() { fio --name=direct --filename=/dev/rcache0 --direct=1 --rw=randread --bs=64k --size=16m --output=/dev/null; }

# buffered MIB: reads MIB once through the page cache, in random order.
buffered() {
	fio --name=buffered --filename=/dev/rcache0 --invalidate=0 --rw=randread --bs=128k --offset=1g --size="$1m" \
		--randseed=$RANDOM --output=/dev/null
}

dmsetup create zeroes --table "0 $((1 << 24)) zero"
echo 3 >/proc/sys/vm/drop_caches
available=$(($(meminfo MemAvailable) / 1024))
create backing=/dev/mapper/zeroes "size=$((available / 2))M"
# The page cache of a device lasts only while that is open.
exec 3</dev/rcache0
for _ in 1 2 3 4; do direct; done

echo "A cgroup that thrashes within its limit"
mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
mkdir /sys/fs/cgroup/limited
echo 32M >/sys/fs/cgroup/limited/memory.max
limited() (echo $BASHPID >/sys/fs/cgroup/limited/cgroup.procs && buffered 48)
limited
assert "$(cached_mib)" -ge 60

echo "A page cache that would hold all its data if it had the cache's memory"
has_given_way() {
	buffered $((available * 7 / 10)) || fail "fio failed"
	[ "$(cached_mib)" -le 60 ]
}
PATIENCE=120 eventually has_given_way
misses=$(counter read_misses)
direct
assert "$(counter read_misses)" -le $((misses + 256))

echo "The cgroup's reads are still kept"
put drop 1
blockdev --flushbufs /dev/rcache0
buffered 16
assert "$(cached_mib)" -le 1
limited
assert "$(cached_mib)" -ge 12
exec 3<&-
rmdir /sys/fs/cgroup/limited
