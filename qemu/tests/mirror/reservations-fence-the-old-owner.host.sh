# shellcheck shell=bash
# With reservations, a takeover needs no --peer-is-down: the old owner cannot write, and a log that the owner
# has stopped using is not replayed.
# needs: nvmet-reservations
. "$TESTS/mirror/lib/pair.sh"

# A node that has been fenced fails all I/O, and keeps its data until forced.
is_shut_out() {
	must_fail dd if=/dev/urandom of=/dev/rcache0 bs=4k count=1 oflag=direct status=none
	eventually is mirror_state = fenced
	assert "$(get state)" = fenced
	must_fail read_at /dev/rcache0 0 4096
	assert "$(counter dirty_pages)" -gt 0
	refused EIO "$CONTROL/remove" rcache0
	rcachectl remove --force rcache0
}

# Drops this node's packets to another node, and keeps its connection to the disk.
cut_link_to() { ip neighbour replace "10.0.0.$1" lladdr 02:00:00:00:00:00 dev eth0 nud permanent; }

can_write_disk() { dd if=/dev/zero "of=$DISK" bs=4k count=1 oflag=direct status=none; }

start_pair reservations

# An orderly removal gives the disk up.
on "$partner" must_fail can_write_disk
on "$owner" rcachectl remove rcache0
on "$partner" can_write_disk
on "$owner" own "$partner"
on "$owner" 'get fencing | grep ^reservation; put dirty_expire_ms 3600000; write journal; lacks_writes journal'

# Neither a second cache nor one without the log can have the disk.
# shellcheck disable=SC2016 # The guest expands it.
on "$partner" 'refused EUCLEAN $CONTROL/create "backing=$DISK size=4M"'

# The owner is paused with dirty data. It wakes after its partner has taken
# over, overwritten that data, and even removed its own cache.
monitor "$owner" stop
on "$partner" 'take_over; verify /dev/rcache0 journal; write journal 400; rcachectl remove rcache0'
monitor "$owner" cont
on "$owner" is_shut_out
# shellcheck disable=SC2016
on "$partner" 'verify $DISK journal; serve_log'

# The old owner gets the disk back. Then its partner preempts the reservation while the owner writes.
on "$owner" "own $partner; write journal"
on "$owner" keep_writing --largest 16 --mix write=1 --tolerate-errors
writes_advance
on "$partner" take_over
on "$owner" 'eventually is mirror_state = fenced; stop_loads; rcachectl remove --force rcache0'
swap_roles
on "$owner" "verify /dev/rcache0 journal; mirror_to $partner"

# The link is cut, the owner goes on without its log, and dies.
on "$owner" "write journal; lacks_writes journal; cut_link_to $partner; write journal 400"
# shellcheck disable=SC2016
on "$owner" 'assert "$(get mirror_state)" = degraded'
kill_guest "$owner"
on "$partner" 'take_over; verify /dev/rcache0 journal; dmesg | grep "the log is obsolete"'
stop_nodes
