# shellcheck shell=bash
# None of the module's threads runs while the cache is idle.
. "$TESTS/lib/guest.sh"

# The threads include kernel workers that last worked for the module. Unrelated work
# wakes those workers now and then, so the caller retries.
stays_asleep() {
	local thread files=() before
	for thread in $(cache_threads); do files+=("/proc/$thread/status"); done
	before=$(grep ctxt_switches "${files[@]}") || return
	sleep "$1"
	[ "$(grep ctxt_switches "${files[@]}")" = "$before" ]
}

create backing=/dev/vda size=4M mode=writeback
assert -n "$(cache_threads)"
put dirty_expire_ms 200
testkit exercise /dev/rcache0 journal --span 16 --requests 500
eventually is stats/dirty_pages = 0
PATIENCE=$(scaled 20 100) eventually stays_asleep "$(scaled 3 40)"
remove
