# shellcheck shell=bash
# Without reservations, the owner cannot tell its partner that the log is stale. So an owner that loses its
# partner writes back its dirty data, and completes no further write.
# needs: FULL
. "$TESTS/mirror/lib/pair.sh"

holds_writes() {
	local acknowledged
	on "$owner" 'eventually is mirror_state = lost; eventually is stats/dirty_pages = 0'
	acknowledged=$(wc -l <journal)
	sleep 2
	assert "$(wc -l <journal)" = "$acknowledged"
	on "$owner" verify /dev/vda journal
}

start_pair

# The partner restarts empty. The writes that waited then complete.
on "$owner" keep_writing --largest 16 --mix write=1
writes_advance
kill_guest "$partner"
holds_writes
start_node "$partner"
finish "$partner"
on "$owner" eventually is mirror_state = active
writes_advance

# The link is cut, and the owner dies later. The log lacks nothing.
monitor "$partner" set_link eth0 off
holds_writes
kill_guest "$owner"
on "$partner" 'must_fail take_over; must_fail test -e /dev/rcache0'
on "$partner" 'take_over --peer-is-down; verify /dev/rcache0 journal; dmesg | grep "replayed [1-9]"'
stop_nodes
