# shellcheck shell=bash
# Reads complete however many writes from the same CPU are blocked by a lost mirror or by the dirty limit.
. "$TESTS/stack/lib/stack.sh"

holds_many() { [ "$(awk '{print $2}' /sys/block/rcache0/inflight)" -ge 100 ]; }

# reads_pass: starts more writes than a queue has tags, and reads once they are held.
reads_pass() {
	taskset -c 0 fio --name=held --filename=/dev/rcache0 --invalidate=0 --offset=16M --size=16M --io_size=4M \
		--rw=randwrite --bs=4k --direct=1 --ioengine=libaio --iodepth=400 --output=/dev/null &
	writer=$!
	eventually holds_many
	sleep 1
	rm -f read
	# The first is a hit, and the others miss.
	(
		for offset in 0 1M 2M 3M; do
			taskset -c 0 dd if=/dev/rcache0 of=/dev/null bs=4K count=1 skip=$offset iflag=direct,skip_bytes status=none
		done
		touch read
	) &
	PATIENCE=60 eventually test -e read
	holds_many
}

mapped disk /dev/vda healthy
for scheduler in none mq-deadline; do
	echo "A lost mirror, under $scheduler"
	blank /dev/vde
	mapped log /dev/vde healthy
	create_plain backing=/dev/mapper/disk size=32M mode=writeback mirror=/dev/mapper/log
	echo $scheduler >/sys/block/rcache0/queue/scheduler
	echo 128 >/sys/block/rcache0/queue/nr_requests
	read_at /dev/rcache0 0 4K >/dev/null
	mapped log /dev/vde failing
	eventually is state = mirror-lost
	reads_pass
	put mirror_release 1
	wait $writer
	remove
done

echo "The dirty limit, over a disk that answers only reads"
table disk "0 $(blockdev --getsz /dev/vda) delay /dev/vda 0 0 /dev/vda 0 600000"
create_plain backing=/dev/mapper/disk size=2M mode=writeback
read_at /dev/rcache0 0 4K >/dev/null
reads_pass
mapped disk /dev/vda healthy
wait $writer
