# shellcheck shell=bash
# The cache keeps its backing device open, so that device's page cache stays alive. A buffered read of the
# backing device must still return what the cache has written since.
. "$TESTS/stack/lib/stack.sh"

# shows DEVICE OFFSET FILE: as `holds`, but through the page cache.
shows() { cmp -i "$2:0" -n 64K "$1" "$3"; }

random_file first 64K
random_file second 64K
printf '1M,16M\n' | sfdisk -q /dev/vda

for mode in writethrough writeback; do
	echo "After a flush in $mode, also for readers who keep the disk or a partition open"
	create_plain backing=/dev/vda size=8M "mode=$mode"
	exec 3</dev/vda 4</dev/vda1
	for data in first second; do
		write_at /dev/rcache0 2M $data
		put flush 1
		shows /dev/vda 2M $data
		shows /dev/vda1 1M $data
	done
	exec 3<&- 4<&-
	remove
done

echo "Without a flush, once the writer has closed the cache"
create_plain backing=/dev/vda size=8M
for data in first second; do
	write_at /dev/rcache0 2M $data
	shows /dev/vda 2M $data
done
