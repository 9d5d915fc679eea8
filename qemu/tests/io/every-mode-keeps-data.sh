# shellcheck shell=bash
# With a cache far smaller than the data, two CPUs and deep queues, requests of
# 512 bytes to 1 MiB read back what was written, and removal leaves it on the disk.
# options: --cpus 2
. "$TESTS/lib/guest.sh"

size=$(scaled 12 128)M
job=(--name=verify --direct=1 --rw=randwrite --bssplit=512/15:1536/10:4k/30:7680/15:64k/20:260608/7:1m/3
	--blockalign=512 --size="$size" --offset_increment="$size" --numjobs=2 --iodepth=32
	--verify=crc32c --verify_fatal=1 --verify_state_save=0 --serialize_overlap=1 --output=/dev/null)
engines=(libaio io_uring)

for index in "${!MODES[@]}"; do
	echo "${MODES[index]}"
	create backing=/dev/vda size=2M "mode=${MODES[index]}"
	fio "${job[@]}" --filename=/dev/rcache0 --ioengine="${engines[index % 2]}" --randseed=$((index + 1)) --verify_backlog=64
	remove

	create backing=/dev/vdb size=2M "mode=${MODES[index]}"
	testkit exercise /dev/rcache0 journal --span 16 --largest 1024 --threads 8 --requests "$(scaled 700 20000)"
	assert "$(counter cached_pages)" -le 512
	assert "$(counter io_errors)" = 0
	remove
	testkit verify /dev/vdb journal
done
