# shellcheck shell=bash
# Clean pages count in MemAvailable, and survive a backup through the page cache. The cache frees them for
# huge pages, for a page cache that thrashes, and before the OOM killer runs.
# options: --cpus 2 --mem 400M
# alone: an earlier test would leave the memory too fragmented for huge pages
# needs: stock
. "$TESTS/lib/guest.sh"

cached_mib() { echo $(($(counter cached_pages) / 256)); }
# Random reads, so that the age of the pages does not follow their place in memory.
fill() {
	put size "${size}M"
	fio --name=fill --filename=/dev/rcache0 --direct=1 --rw=randread --bs=64k --size=$((size * 5 / 4))m \
		--randseed=$RANDOM --output=/dev/null
	assert "$(cached_mib)" -ge $((size * 9 / 10))
}
# The kernel reclaims for a huge page only while its free memory is near the watermarks. With transparent
# huge pages the watermarks are about 64M. Without them, the free fragments alone exceed the watermarks.
reserve() {
	local usual got
	usual=$(</proc/sys/vm/min_free_kbytes)
	echo $((64 * 1024)) >/proc/sys/vm/min_free_kbytes
	echo "$1" >/proc/sys/vm/nr_hugepages
	# No memory is left now, and starting a program could thrash for minutes.
	read -r got </proc/sys/vm/nr_hugepages
	echo 0 >/proc/sys/vm/nr_hugepages
	echo "$usual" >/proc/sys/vm/min_free_kbytes
	echo "$got"
}

dmsetup create zeroes --table "0 $((1 << 24)) zero"
dmsetup create other --table "0 $((1 << 24)) zero"
echo 3 >/proc/sys/vm/drop_caches
available=$(($(meminfo MemAvailable) / 1024))
possible=$(reserve 1000)
size=$((available * 6 / 10))
create_plain backing=/dev/mapper/zeroes "size=${size}M"
fill
echo 1 >/proc/sys/vm/stat_refresh
assert $((available - $(meminfo MemAvailable) / 1024)) -le $((size / 3))
refused ENOMEM $CONTROL/create "backing=/dev/vda size=${size}M"

echo "Huge pages"
fill
# The kernel would reclaim the page cache first, and stop once enough memory is free, however fragmented.
echo 1 >/proc/sys/vm/drop_caches
reserved=$(reserve 1000)
note "$reserved huge pages beside a cache of $size MiB, $possible without it"
# The cache keeps its floor, and some of its blocks are shared with the kernel's own tables.
assert "$reserved" -ge $((possible - size * 3 / 10))

echo "A backup, and the same again"
fill
exec 3</dev/mapper/other
while :; do read_at /dev/rcache0 0 4K >/dev/null && sleep 0.2; done &
for _ in 1 2; do dd if=/dev/mapper/other of=/dev/null bs=1M count=$((available * 5 / 4)) status=none; done
kill $!
assert "$(cached_mib)" -ge $((size * 9 / 10))
assert "$(get shortfall)" = none

echo "A page cache that is too small for what is in use, beside an idle cache"
has_given_way() {
	fio --name=hot --filename=/dev/mapper/other --invalidate=0 --rw=randread --bs=128k --norandommap --randseed=$RANDOM \
		--size=$((available * 11 / 20))m --output=/dev/null || fail "fio failed"
	[ "$(cached_mib)" -le $((size * 85 / 100)) ]
}
PATIENCE=60 eventually has_given_way
rcachectl status | grep 'Below size.*asked for memory back'
exec 3<&-

echo "A page cache that the kernel may not take"
fill
mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
mkdir /sys/fs/cgroup/protected
echo max >/sys/fs/cgroup/protected/memory.min
(
	echo $BASHPID >/sys/fs/cgroup/protected/cgroup.procs
	exec 3</dev/mapper/other
	dd if=/dev/mapper/other of=/dev/null bs=1M count=$((available / 4)) status=none
	touch ready
	exec sleep infinity
) &
eventually test -e ready
dd if=/dev/zero of=/dev/null bs=$((available * 4 / 10))M count=1 iflag=fullblock status=none
assert "$(awk '$1 == "oom_kill" {print $2}' /proc/vmstat)" = 0
kill $!
wait $! || true
rmdir /sys/fs/cgroup/protected

remove
echo 1 >/proc/sys/vm/stat_refresh
assert "$(awk '$1 == "nr_kernel_misc_reclaimable" {print $2}' /proc/vmstat)" = 0
