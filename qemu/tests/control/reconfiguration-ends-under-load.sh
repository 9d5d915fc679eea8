# shellcheck shell=bash
# A mode switch, a shrink, a flush and a removal each finish while writes keep
# coming faster than the disk takes them.
# options: --cpus 2
. "$TESTS/lib/guest.sh"

writes=(--span 32 --largest 64 --threads 8 --mix 'read=2,write=8')

mapped disk /dev/vda slow 5
create backing=/dev/mapper/disk size=16M mode=writeback pool=busy
start_load /dev/rcache0 journal "${writes[@]}"

for ((round = 0; round < $(scaled 1 10); round++)); do
	for mode in writethrough passthrough writearound; do
		put mode writeback
		eventually is stats/dirty_pages -gt 100
		put mode $mode
		assert "$(counter dirty_pages)" = 0
		load_advances
	done

	put mode writeback
	put size 16M
	eventually is stats/cached_pages -gt 1024
	put size 1M
	eventually is stats/cached_pages -le 256
	load_advances
	put size 16M

	for setting in flush=1 drop=1 policy={hotspot,lru,adaptive} prefetch={off,markov,both}; do
		put "${setting%=*}" "${setting#*=}"
	done
	load_advances
done

echo "Removing one member of a pool that another keeps full"
create backing=/dev/vdb pool=busy mode=writeback
testkit exercise /dev/rcache1 member.journal "${writes[@]}" --requests 200
remove 1
testkit verify /dev/vdb member.journal
stop_loads

echo "Removal between the opens of a writer that never gives up"
keep_writing() {
	while [ -e /dev/rcache0 ]; do testkit exercise /dev/rcache0 journal "${writes[@]}" --requests 50 || true; done
}
keep_writing 2>writer.log &
writer=$!
eventually has_lines writer.log 2
removed() { echo rcache0 2>/dev/null >"$CONTROL/remove"; }
eventually removed
wait $writer
must_fail grep -E 'holds|Input/output' writer.log
testkit verify /dev/vda journal
