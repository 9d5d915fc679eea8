# shellcheck shell=bash
# Under checked I/O, `nbdkit memory` is paused, killed and replaced.
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

start_server() {
	rm -f nbd.{pid,socket}
	nbdkit --foreground --pidfile nbd.pid --unix "$PWD/nbd.socket" memory 16M &
	server=$!
	eventually test -s nbd.pid
	nbd-client -unix "$PWD/nbd.socket" /dev/nbd0 >/dev/null
	eventually grep -qvx 0 /sys/block/nbd0/size
	put tier_add /dev/nbd0
}

disconnect() {
	put tier_remove /dev/nbd0
	nbd-client -d /dev/nbd0
	eventually test ! -e /sys/block/nbd0/pid
}

modprobe nbd nbds_max=1
stamp /dev/vda 4m 4
create backing=/dev/vda size=1M mode=writeback
put tier_deadline_ms 1000
start_server
start_readers
tier_serves

kill -STOP $server
tier_is_out
kill -CONT $server
tier_serves

kill -KILL $server
tier_is_out
disconnect
start_server
tier_serves

stop_readers
assert "$(counter io_errors)" = 0
disconnect
remove
testkit verify /dev/vda journal
