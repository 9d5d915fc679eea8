# shellcheck shell=bash
# Once a cache has nothing to do, none of its threads runs.
. "$TESTS/lib/guest.sh"

switches() {
	local thread
	for thread in $(cache_threads); do grep ctxt_switches "/proc/$thread/status"; done
}

stays_asleep() {
	local before
	before=$(switches)
	sleep "$1"
	[ "$(switches)" = "$before" ]
}

create backing=/dev/vda size=4M mode=writeback
assert -n "$(cache_threads)"
put dirty_expire_ms 200
testkit exercise /dev/rcache0 journal --span 16 --requests 500
eventually is stats/dirty_pages = 0
PATIENCE=$(scaled 20 100) eventually stays_asleep "$(scaled 3 40)"
remove
