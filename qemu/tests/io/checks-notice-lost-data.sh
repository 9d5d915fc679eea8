# shellcheck shell=bash
# testkit, on which the other tests rely, passes a sound disk and fails a disk that has lost writes.
. "$TESTS/lib/logged-disk.sh"

load=(--span 4 --largest 32 --requests 400 --mix 'read=20,write=60,fua=5,flush=5,zero=5,discard=5')

echo "A stale copy of the disk"
testkit exercise /dev/vda journal "${load[@]}"
read_at /dev/vda 0 4M >stale
testkit exercise /dev/vda journal "${load[@]}"
testkit verify /dev/vda journal
write_at /dev/vda 0 stale
must_fail testkit verify /dev/vda journal
must_fail testkit exercise /dev/vda journal "${load[@]}"

for write_cache in 'write back' 'write through'; do
	echo "A disk with a volatile cache, whose queue is set to $write_cache"
	rm journal
	start_logging
	echo "$write_cache" >"/sys/dev/block/$(dmsetup info -c --noheadings -o devno logged)/queue/write_cache"
	testkit exercise "$LOGGED" journal "${load[@]}" --mark logged
	stop_logging
	if [ "$write_cache" = 'write back' ]; then
		testkit replay /dev/vdb journal
	else
		must_fail testkit replay /dev/vdb journal
	fi
done

echo "A sound disk under racing flushes"
rm journal
start_logging
testkit exercise "$LOGGED" journal --mark logged --threads 8 --largest 4 --mix write=50,flush=45,fua=5 \
	--requests "$(scaled 1000 10000)"
stop_logging
testkit replay /dev/vdb journal
