# shellcheck shell=bash
# The tools that the other tests trust must pass a sound disk and fail a bad one.
. "$TESTS/lib/guest.sh"

load=(--span 4 --largest 32 --requests 400 --mix 'read=20,write=60,fua=5,flush=5,zero=5,discard=5')

echo "A stale copy of the disk"
testkit exercise /dev/vda journal "${load[@]}"
read_at /dev/vda 0 4M >stale
testkit exercise /dev/vda journal "${load[@]}"
testkit verify /dev/vda journal
write_at /dev/vda 0 stale
must_fail testkit verify /dev/vda journal
must_fail testkit exercise /dev/vda journal "${load[@]}"

modprobe dm-log-writes
for write_cache in 'write back' 'write through'; do
	echo "A disk with a volatile cache, whose queue is set to $write_cache"
	blank /dev/vda /dev/vdb
	rm journal
	dmsetup create logged --table "0 8192 log-writes /dev/vda /dev/vdb"
	echo "$write_cache" >"/sys/dev/block/$(dmsetup info -c --noheadings -o devno logged)/queue/write_cache"
	testkit exercise /dev/mapper/logged journal "${load[@]}" --mark logged --threads 1
	dmsetup remove --retry logged
	if [ "$write_cache" = 'write back' ]; then
		testkit replay /dev/vdb journal
	else
		must_fail testkit replay /dev/vdb journal
	fi
done
