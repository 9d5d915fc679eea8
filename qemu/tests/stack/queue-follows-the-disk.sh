# shellcheck shell=bash
# The files in queue/ have the same values for a cache as for dm-linear over the same disk, except for the
# intended differences. Documentation/internals/block-layer.md gives the reasons.
. "$TESTS/stack/lib/stack.sh"

MEANT=(
	# The cache takes requests of any shape up to its own sizes, and the disk's queue splits them.
	max_hw_sectors_kb max_sectors_kb max_segments max_segment_size chunk_sectors max_discard_segments
	discard_max_bytes discard_max_hw_bytes write_zeroes_max_bytes
	write_zeroes_unmap_max_bytes write_zeroes_unmap_max_hw_bytes
	# The cache is volatile, whatever the disk is.
	write_cache fua
	# Integrity metadata would bypass the cache, and so would polling.
	max_integrity_segments io_poll
	# The cache is a blk-mq device that neither schedules nor throttles.
	nomerges nr_requests rq_affinity scheduler io_timeout wbt_lat_usec async_depth
	# dm-linear computes its own read-ahead. The cache copies the disk's.
	read_ahead_kb
)

value() { cat "/sys/block/$1/queue/$2" 2>/dev/null || echo none; }

# compare DISK
compare() {
	local name=${1#/dev/} linear path file theirs ours
	local -A expected
	echo "$1"
	dmsetup create linear --table "0 $(blockdev --getsz "$1") linear $1 0"
	linear=$(dmsetup info -c --noheadings -o blkdevname linear)
	for path in "/sys/block/$linear/queue/"*; do expected[${path##*/}]=$(value "$linear" "${path##*/}"); done
	dmsetup remove linear
	assert ${#expected[@]} -gt 25

	create "backing=$1" size=4M
	for file in "${!expected[@]}"; do
		theirs=${expected[$file]} ours=$(value rcache0 "$file")
		if [[ " ${MEANT[*]} " != *" $file "* ]]; then
			assert "$file $ours" = "$file $theirs"
		elif [[ $file == discard_max* || $file == write_zeroes* ]]; then
			assert "$file $((ours != 0))" = "$file $((theirs != 0))"
		fi
		[ "$theirs" = "$ours" ] || echo "  $file: dm-linear $theirs, cache $ours"
	done
	assert "$(value rcache0 read_ahead_kb)" = "$(value "$name" read_ahead_kb)"
	remove
}

compare /dev/vda
compare /dev/vde

scsi_disk dev_size_mb=32 atomic_wr=1 lbpu=1 lbpws=1 physblk_exp=3 opt_blks=512
echo 1 >"/sys/block/${disk#/dev/}/queue/rotational"
echo 72 >"/sys/block/${disk#/dev/}/queue/read_ahead_kb"
assert "$(value "${disk#/dev/}" atomic_write_unit_max_bytes)" -gt 4096
compare "$disk"

echo "What would go round the cache is refused"
create "backing=$disk" size=4M
must_fail blkdiscard -qf --secure /dev/rcache0
must_fail blkpr -c register -k 1 /dev/rcache0
geometry=$(sfdisk -g "$disk" | cut -d: -f2)
assert "$(sfdisk -g /dev/rcache0 | cut -d: -f2)" = "$geometry"
remove

echo "NVMe"
nvmet=/sys/kernel/config/nvmet
modprobe nvme-loop
mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
mkdir $nvmet/subsystems/queue $nvmet/subsystems/queue/namespaces/1 $nvmet/ports/14
echo 1 >$nvmet/subsystems/queue/attr_allow_any_host
echo -n /dev/vdb >$nvmet/subsystems/queue/namespaces/1/device_path
echo 1 >$nvmet/subsystems/queue/namespaces/1/enable
echo loop >$nvmet/ports/14/addr_trtype
ln -s $nvmet/subsystems/queue $nvmet/ports/14/subsystems/
nvme connect -t loop -n queue >/dev/null
eventually compgen -G '/dev/nvme*n1' >found
compare "$(<found)"
nvme disconnect -n queue >/dev/null
rm $nvmet/ports/14/subsystems/queue
rmdir $nvmet/ports/14 $nvmet/subsystems/queue/namespaces/1 $nvmet/subsystems/queue
