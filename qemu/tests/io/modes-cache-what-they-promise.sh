# shellcheck shell=bash
# Each mode serves from RAM and keeps dirty exactly the data that it is documented to.
. "$TESTS/lib/guest.sh"

# disk_reads_for OFFSET: the sectors that reading `data` back takes from the disk.
disk_reads_for() {
	local before
	before=$(disk_stat /dev/vda read_sectors)
	holds /dev/rcache0 "$1" data
	echo $(($(disk_stat /dev/vda read_sectors) - before))
}

# Sectors from the disk for the first and second read of a write, and dirty pages.
declare -A expected=([writethrough]='0 0 0' [writeback]='0 0 16' [writearound]='128 0 0' [passthrough]='128 128 0')

create backing=/dev/vda size=16M
assert "$(get mode) $(get state) $(get backing) $(get size)" = "writethrough ok /dev/vda $((16 * MiB))"
remove

for mode in "${MODES[@]}"; do
	echo "$mode"
	random_file data 64K
	create_plain backing=/dev/vda size=16M "mode=$mode"
	hold
	write_at /dev/rcache0 1M data
	assert "$(disk_reads_for 1M) $(disk_reads_for 1M) $(counter dirty_pages)" = "${expected[$mode]}"
	if [ "$mode" = writeback ]; then
		must_fail holds /dev/vda 1M data
		put flush 1
		assert "$(counter dirty_pages) $(counter destaged)" = "0 16"
	fi
	holds /dev/vda 1M data
	put drop 1
	assert "$(counter cached_pages) $(disk_reads_for 1M)" = "0 128"
	remove
done

echo "Leaving writeback destages, and passthrough forgets"
create_plain backing=/dev/vda size=16M mode=writeback
hold
for mode in writethrough writearound passthrough; do
	put mode writeback
	random_file data 64K
	write_at /dev/rcache0 1M data
	put mode $mode
	assert "$(counter dirty_pages)" = 0
	holds /dev/vda 1M data
done
assert "$(counter cached_pages)" = 0
