# shellcheck shell=bash
# A submitter with REQ_NOWAIT is not put to sleep by a full disk queue, and its requests still succeed.
. "$TESTS/submit/lib/disks.sh"

in_flight() { awk '{print $1 + $2}' /sys/block/rcache0/inflight; }
several_submitted() { [ "$(in_flight)" -ge 3 ]; }

# The disk has one tag, and is slow.
null_disk irqmode=2 hw_queue_depth=1 completion_nsec=700000000
for mode in writethrough $(scaled '' passthrough); do
	create backing=/dev/nullb0 size=16M prefetch=off "mode=$mode"
	echo 1 >/sys/block/rcache0/queue/iostats
	# A submitter that slept for the tag would never have more than two requests in flight.
	job --ioengine=libaio --nowait=1 --iodepth=8 --number_ios=8 --rw=randrw &
	PATIENCE=120 eventually several_submitted
	wait $!
	assert "$(counter io_errors)" = 0
	remove
done
