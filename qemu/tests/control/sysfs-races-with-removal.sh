# shellcheck shell=bash
# Every sysfs file is read and written while the cache is removed and created again.
# options: --cpus 2
. "$TESTS/lib/guest.sh"

directory=/sys/block/rcache0/rcache

keep_writing() {
	local setting
	until [ -e stop ]; do
		for setting; do
			if echo "${setting#*=}" >"$directory/${setting%%=*}"; then echo >>accepted; fi
		done
	done 2>/dev/null
}

keep_reading() { until [ -e stop ]; do grep -rs '' $directory >/dev/null || true; done; }

dmesg -n 4
keep_writing mode={writethrough,writeback,passthrough,writeback} flush=1 drop=1 'write_cache=write '{through,back} &
racers=($!)
keep_writing size={1M,8M} policy={lru,hotspot,adaptive} prefetch={off,both} dirty_high={10,60} dirty_expire_ms=1 \
	{pin,unpin,warm}='0 64K' extents=0 {tier_add,tier_remove}=/dev/vdb mirror={/dev/vdc,none} &
racers+=($!)
keep_reading &
racers+=($!)

for ((round = 0; round < $(scaled 6 100); round++)); do
	create backing=/dev/vda size=4M mode=writeback
	testkit exercise /dev/rcache0 journal --span 4 --largest 16 --requests 40 2>>load.log || fail "$(tail load.log)"
	# Exactly one of two concurrent removals succeeds.
	echo rcache0 2>/dev/null >"$CONTROL/remove" &
	rival=$!
	winners=0
	if echo rcache0 2>/dev/null >"$CONTROL/remove"; then winners=1; fi
	if wait $rival; then winners=$((winners + 1)); fi
	assert $winners = 1
	assert ! -e /dev/rcache0
done
touch stop
for racer in "${racers[@]}"; do wait "$racer"; done
assert "$(wc -l <accepted)" -ge "$round"
testkit verify /dev/vda journal
