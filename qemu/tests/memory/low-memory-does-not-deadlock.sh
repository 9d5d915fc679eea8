# shellcheck shell=bash
# In a small guest: several writeback caches under heavy buffered writes, then
# swap on a cached device.
# options: --cpus 2 --mem 384M
. "$TESTS/lib/guest.sh"

disks=(/dev/vda /dev/vdb /dev/vdc)
random_file chunk 1M

# stream MIB: a mebibyte of noise, over and over.
stream() {
	local chunks=()
	while [ ${#chunks[@]} -lt "$1" ]; do chunks+=(chunk); done
	cat "${chunks[@]}"
}

# leave_free MIB: fills all other memory with a file that cannot be swapped.
leave_free() {
	echo 3 >/proc/sys/vm/drop_caches
	fallocate -l $(($(meminfo MemAvailable) - $1 * 1024))K /mnt/hog/file
}

# Makes the cache allocate its tables over and over, while the writes that would
# free memory wait for the cache. A change of policy may fail for lack of memory.
change_policies() {
	local policy
	while :; do
		for policy in lru adaptive; do
			echo $policy 2>/dev/null >/sys/block/rcache0/rcache/policy || true
			read -rt 0.02 <>pause || true
		done
	done
}

mkfifo pause
mkdir -p /mnt/{hog,swapped,0,1,2}
mount -t tmpfs -o size=1G,noswap hog /mnt/hog
for id in 0 1 2; do
	mkfs.ext4 -q "${disks[id]}" 600M
	create "backing=${disks[id]}" size=24M mode=writeback
	put sequential_cutoff 0 $id
	mount /dev/rcache$id /mnt/$id
done
leave_free 64

echo "Buffered writes"
length=$(scaled 32 400)
writers=()
for id in 0 1 2; do
	stream "$length" >/mnt/$id/file &
	writers+=($!)
done
for id in 0 1 2; do
	wait "${writers[id]}"
	umount /mnt/$id
	remove $id
	mount -o ro "${disks[id]}" /mnt/$id
	stream "$length" | cmp - /mnt/$id/file
	umount /mnt/$id
done

echo "Swap"
length=$(scaled 96 300)
for _ in $(seq "$(scaled 1 10)"); do
	create backing=/dev/vdd size=24M mode=writeback
	put sequential_cutoff 0
	mkswap -q /dev/rcache0
	swapon /dev/rcache0
	mount -t tmpfs -o size=1G swapped /mnt/swapped
	change_policies &
	changer=$!
	stream "$length" >/mnt/swapped/file
	assert $(($(meminfo SwapTotal) - $(meminfo SwapFree))) -gt $((16 * 1024))
	stream "$length" | cmp - /mnt/swapped/file
	kill $changer
	assert "$(counter destaged)" -gt 0
	umount /mnt/swapped
	swapoff /dev/rcache0
	remove
done
