# shellcheck shell=bash
# Cases in which the driver must not submit or wait in the caller's context: a plug that is reused or holds
# the disk's tags, a bio that splits into more requests than the cache has tags, and a deep stack of caches.
# options: --cpus 2
. "$TESTS/submit/lib/disks.sh"

echo "Write-back of many files, whose plug also holds requests for the disk itself"
null_disk irqmode=2 completion_nsec=100000 memory_backed=1 hw_queue_depth=4
# Half of the disk is cached, and the other half is not.
dmsetup create first --table "0 262144 linear /dev/nullb0 2048"
create backing=/dev/mapper/first size=8M
dmsetup create striped --table "0 524288 striped 2 16 /dev/rcache0 0 /dev/nullb0 264192"
mkdir -p /mnt/fs
for device in /dev/mapper/striped /dev/rcache0; do
	mkfs.ext4 -qF -b 4096 -E nodiscard $device
	mount $device /mnt/fs
	head -c "$(scaled 4 64)M" /dev/urandom | split -a 4 -b 20K - /mnt/fs/
	(cd /mnt/fs && md5sum a*) >sums
	umount /mnt/fs
	put drop 1
	mount $device /mnt/fs
	env -C /mnt/fs md5sum -c --quiet <sums
	umount /mnt/fs
	check_filesystem ext4 $device
	[ ! -e /dev/mapper/striped ] || dmsetup remove --retry striped
done
remove
dmsetup remove --retry first

echo "One bio that becomes 256 requests"
null_disk irqmode=2 completion_nsec=100000
create backing=/dev/nullb0 size=8M mode=passthrough
echo 4 >/sys/block/rcache0/queue/max_sectors_kb
read_at /dev/rcache0 0 1M >/dev/null
remove

echo "Twelve caches in a stack"
below=/dev/vda
for level in {0..11}; do
	create "id=$level" "backing=$below" size=1M
	below=/dev/rcache$level
done
testkit exercise "$below" journal --span 4 --requests "$(scaled 50 1000)"
for level in {11..0}; do remove "$level"; done
testkit verify /dev/vda journal
