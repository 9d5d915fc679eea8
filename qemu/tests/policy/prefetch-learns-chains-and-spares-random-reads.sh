# shellcheck shell=bash
# A repeated sequence of scattered reads, larger than the cache and on a slow disk, hits on its second pass.
# It hits on the first pass in a new cache that has loaded the saved hot list. Uniform random reads cause
# almost no prefetch.
# options: --cpus 2
. "$TESTS/lib/guest.sh"
. "$TESTS/policy/lib/reads.sh"

# With one seed, fio reads every block once, in the same order each time.
chain() { random_reads --bs=16k --size="$(scaled 6 32)M" --randseed=1 --thinktime=2000; }

mapped slow /dev/vda slow 5
create backing=/dev/mapper/slow size=2M prefetch=markov
chain
mark
chain
note "second pass of a chain: $(hit_permille) per mille hit"
assert "$(hit_permille)" -ge 750
rcachectl warm save rcache0 --file list
remove

create backing=/dev/mapper/slow size=2M prefetch=markov
rcachectl warm load rcache0 --file list
put drop 1
mark
chain
note "first pass after a restart: $(hit_permille) per mille hit"
assert "$(hit_permille)" -ge 750
remove

# The measure is the same load without prefetch, since a miss also reads across cached pages.
declare -A pages
for load in $(scaled 4k:8M '4k:1G 4k:8M 64k:16M'); do
	for prefetch in both off; do
		create backing=/dev/vdb size=4M
		assert "$(get prefetch)" = both
		put prefetch $prefetch
		before=$(disk_stat /dev/vdb read_sectors)
		random_reads --norandommap --bs="${load%:*}" --size="${load#*:}" --io_size=1T --number_ios="$(scaled 2000 40000)"
		pages[$prefetch]=$((($(disk_stat /dev/vdb read_sectors) - before) / 8))
		remove
	done
	note "random reads of ${load/:/ in }: ${pages[both]} pages from the disk, and ${pages[off]} without prefetch"
	assert "${pages[both]}" -gt 0
	assert $((100 * pages[both])) -le $((105 * pages[off]))
done
