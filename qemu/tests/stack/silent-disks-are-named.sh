# shellcheck shell=bash
# The state is backing-stalled while a command to the disk has been outstanding for stall_ms, and only then.
. "$TESTS/stack/lib/stack.sh"
. "$TESTS/rcachectl/lib/ctl.sh"

# stalls COMMAND...: the command waits for the disk, which is then reported.
stalls() {
	"$@" >/dev/null &
	waiter=$!
	eventually is state = backing-stalled
	says backing-stalled .state status rcache0
	rcachectl status | grep 'Next step.*does not answer'
}

recovers() {
	wait $waiter
	assert "$(get state)" = ok
}

random_file data 4K
mapped disk /dev/vda healthy
create_plain backing=/dev/mapper/disk size=4M
assert "$(get stall_ms)" = 10000
rcachectl set rcache0 stall_ms=1500

echo "A suspended disk, once somebody waits for it"
dmsetup suspend --nolockfs disk
sleep 2
assert "$(get state)" = ok
stalls read_at /dev/rcache0 8M 4K
logged 'has not answered for'
dmsetup resume disk
recovers
logged 'answers again'

echo "A disk that answers reads, but no writes"
table disk "0 $(blockdev --getsz /dev/vda) delay /dev/vda 0 0 /dev/vda 0 600000"
while [ ! -e enough ]; do read_at /dev/rcache0 $((RANDOM * 4))K 4K >/dev/null; done &
reader=$!
stalls write_at /dev/rcache0 1M data
touch enough
wait $reader
mapped disk /dev/vda healthy
recovers
remove

[ "$KERNEL" != debug ] || exit 0
echo "Multipath that queues with all paths down, under the destager"
modprobe -a dm-multipath dm-round-robin
dmsetup create paths --table "0 65536 multipath 1 queue_if_no_path 0 1 1 round-robin 0 1 1 /dev/vdb 1"
create_plain backing=/dev/mapper/paths size=4M mode=writeback
hold
put stall_ms 1500
dmsetup message paths 0 fail_path /dev/vdb
write_at /dev/rcache0 1M data
stalls put flush 1
dmsetup message paths 0 reinstate_path /dev/vdb
recovers
holds /dev/vdb 1M data
