# shellcheck shell=bash
# The cached device has its disk's size, sectors, limits and partitions, two
# hardware queues for each CPU and no scheduler.
# options: --cpus 2
. "$TESTS/stack/lib/stack.sh"

queue() { cat "/sys/block/$1/queue/$2"; }

echo "The queue"
create backing=/dev/vda size=4M
queues=(/sys/block/rcache0/mq/*)
assert ${#queues[@]} = $((2 * $(nproc)))
[[ $(queue rcache0 scheduler) == *'[none]'* ]]
assert "$(queue rcache0 write_cache) $(queue rcache0 fua)" = "write back 1"
assert "$(queue rcache0 discard_max_bytes)" -gt 0
assert "$(queue rcache0 write_zeroes_max_bytes)" -gt 0
assert -e /sys/block/vda/holders/rcache0 -a -e /sys/block/rcache0/slaves/vda
remove
assert ! -e /dev/rcache0 -a ! -e /sys/block/vda/holders/rcache0

echo "Limits"
scsi_disk dev_size_mb=16 physblk_exp=3 opt_blks=512 opt_xferlen_exp=5 lowest_aligned=7
create "backing=$disk" size=4M
for limit in logical_block_size physical_block_size minimum_io_size optimal_io_size ../alignment_offset ../size; do
	expected=$(queue "${disk#/dev/}" $limit)
	assert "$limit $(queue rcache0 $limit)" = "$limit $expected"
done
remove

echo "4 KiB sectors"
create backing=/dev/vde size=1M mode=writeback
assert "$(queue rcache0 logical_block_size)" = 4096
testkit exercise /dev/rcache0 4kn.journal --span 8 --requests 500 --mix read=9,write=9,fua=1,zero=1
remove
testkit verify /dev/vde 4kn.journal

echo "A last page of three sectors"
sectors=$((256 + 3))
dmsetup create odd --table "0 $sectors linear /dev/vdb 0"
for mode in "${MODES[@]}"; do
	create backing=/dev/mapper/odd size=1M "mode=$mode"
	assert "$(blockdev --getsz /dev/rcache0)" = $sectors
	testkit exercise /dev/rcache0 odd.journal --largest 8 --requests 200
	random_file tail 1536
	read_at /dev/rcache0 128K 1536 >old-tail
	write_at /dev/rcache0 128K tail
	holds /dev/rcache0 128K tail
	must_fail write_at /dev/rcache0 $((sectors * 512)) tail
	assert "$(counter io_errors)" = 0
	remove
	holds /dev/vdb 128K tail
	write_at /dev/vdb 128K old-tail
	testkit verify /dev/mapper/odd odd.journal
done

echo "A read-only disk"
create_plain backing=/dev/vdf size=1M
assert "$(blockdev --getro /dev/rcache0)" = 1
read_at /dev/rcache0 1M 64K >first
holds /dev/rcache0 1M first
assert "$(counter read_hits)" -ge 16
must_fail write_at /dev/rcache0 0 tail
remove

echo "Partitions, one of them off the page grid"
create backing=/dev/vdc size=1M mode=writeback
printf '63,8192\n10240,8192\n' | sfdisk -q /dev/rcache0
for part in 1 2; do testkit exercise /dev/rcache0p$part part$part.journal --requests 200; done
remove
create backing=/dev/vdc size=1M
for part in 1 2; do testkit verify /dev/rcache0p$part part$part.journal; done
