# shellcheck shell=bash
# A write that fails leaves the old data or the new, and reads do not switch between
# them. Here it fails while the page's destage still waits for the disk's flush.
. "$TESTS/stack/lib/stack.sh"

is_flushing() { [ "$(counter destaged)" -gt "$1" ]; }

random_file old 8K
random_file new 8K
mapped low /dev/vda healthy
low=/dev/mapper/low
dmsetup create disk --table "0 65536 delay $low 0 0 $low 0 0 $low 0 3000"
create_plain backing=/dev/mapper/disk size=8M mode=writeback
hold

# With a cutoff of one page, the second write bypasses the cache.
for cutoff in 0 4K; do
	write_at /dev/rcache0 1M old
	put sequential_cutoff $cutoff
	destaged=$(counter destaged)
	put flush 1 &
	flusher=$!
	eventually is_flushing "$destaged"
	mapped low /dev/vda failing-writes
	must_fail dd if=new of=/dev/rcache0 bs=8K seek=128 oflag=direct,dsync status=none
	mapped low /dev/vda healthy
	read_at /dev/rcache0 1M 8K >first
	wait $flusher || true
	put flush 1
	put drop 1
	holds /dev/rcache0 1M first
	put sequential_cutoff 0
done
