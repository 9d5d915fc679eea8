# shellcheck shell=bash
# Discard and write-zeroes over dirty, clean and partly covered pages, raw and
# from a file system.
. "$TESTS/lib/guest.sh"

# The range starts and ends inside a page. The disk reads as zeroes after either request.
OFFSET=$((4096 + 1024)) LENGTH=$((5 * 4096 + 512))

create_plain backing=/dev/vda size=8M mode=writeback
for state in dirty clean; do
	echo "Write-zeroes over $state pages"
	random_file data 64K
	write_at /dev/rcache0 0 data
	[ $state = dirty ] || put flush 1
	blkdiscard -fz -o $OFFSET -l $LENGTH /dev/rcache0
	fallocate -p -o $OFFSET -l $LENGTH data
	holds /dev/rcache0 0 data
	put flush 1
	holds /dev/vda 0 data

	echo "Discard over $state pages spares their neighbours, and frees whole ones"
	random_file data 64K
	write_at /dev/rcache0 0 data
	[ $state = dirty ] || put flush 1
	blkdiscard -f -o $OFFSET -l $LENGTH /dev/rcache0
	assert "$(counter dirty_pages)" -le 12
	read_at /dev/rcache0 0 64K >got
	cmp -n $OFFSET got data
	cmp -i $((OFFSET + LENGTH)) got data
	cmp -i 8192:0 -n 16384 got /dev/zero
	put flush 1
	holds /dev/vda 0 got
done
remove

for mode in "${MODES[@]}"; do
	echo "$mode: at random"
	create backing=/dev/vdb size=2M "mode=$mode"
	testkit exercise /dev/rcache0 journal --span 4 --requests "$(scaled 500 20000)" \
		--mix read=35,write=35,zero=14,discard=14,fua=1,flush=1
	remove
	testkit verify /dev/vdb journal
done

mkdir -p /mnt/fs
random_file data 300K
for filesystem in $(scaled ext4 'ext4 xfs'); do
	echo "$filesystem: mount -o discard, and fstrim"
	blank /dev/vdc
	create backing=/dev/vdc size=4M mode=writeback
	"mkfs.$filesystem" -q /dev/rcache0
	mount -o discard /dev/rcache0 /mnt/fs
	discards=$(disk_stat /dev/vdc discards)
	tee /mnt/fs/{gone,kept}{1..8} <data >/dev/null
	sync -f /mnt/fs
	rm /mnt/fs/gone*
	sync -f /mnt/fs
	has_discarded() { [ "$(disk_stat /dev/vdc discards)" -gt "$discards" ]; }
	eventually has_discarded
	tee /mnt/fs/kept{9..12} <data >/dev/null
	fstrim /mnt/fs
	umount /mnt/fs
	remove
	check_filesystem "$filesystem" /dev/vdc
	mount -o ro /dev/vdc /mnt/fs
	for file in /mnt/fs/kept{1..12}; do cmp "$file" data; done
	umount /mnt/fs
done
