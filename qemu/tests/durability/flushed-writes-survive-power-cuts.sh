# shellcheck shell=bash
# dm-log-writes below the cache records when each write became durable. After a simulated power cut at any
# flush, FUA write or completion, the disk must have every write that had to be durable by then.
# options: --cpus 2
. "$TESTS/lib/logged-disk.sh"

total=0
MIX=read=15,write=64,fua=6,flush=6,zero=5,discard=4

# cut_power TITLE COMMAND...: COMMAND runs loads on /dev/rcache0.
cut_power() {
	local title=$1 points
	shift
	rm -f journal
	start_logging
	create backing="$LOGGED" size=2M
	"$@"
	remove
	stop_logging
	testkit verify /dev/vda journal
	points=$(testkit replay /dev/vdb journal)
	echo "$title: $points crash points"
	assert "$points" -ge 50
	total=$((total + points))
}

load=(/dev/rcache0 journal --mark logged --largest 64 --mix "$MIX")

in_mode() {
	put mode "$1"
	testkit exercise "${load[@]}" --requests "$2"
}

# Destage that is already under way must not let a flush end early.
while_destaging() {
	put dirty_high 5
	put dirty_expire_ms 10
	in_mode writeback "$1"
}

while_switching() {
	local round
	start_load "${load[@]}"
	for ((round = 0; round < $1; round++)); do
		for mode in writeback passthrough writeback writearound writeback writethrough; do
			put mode $mode
			load_advances
		done
	done
	stop_loads
}

# The block layer stops sending flushes to a queue that it takes for write-through.
with_write_cache_off() {
	in_mode writeback 100
	echo 'write through' >/sys/block/rcache0/queue/write_cache
	testkit exercise "${load[@]}" --requests "$1"
	echo 'write back' >/sys/block/rcache0/queue/write_cache
	testkit exercise "${load[@]}" --requests 100
}

requests=$(scaled 400 8000)
cut_power writeback in_mode writeback $((requests * 3))
cut_power "eager destage" while_destaging "$requests"
for mode in writethrough writearound passthrough; do cut_power $mode in_mode $mode "$requests"; done
cut_power "switching modes" while_switching "$(scaled 1 10)"
cut_power "queue/write_cache" with_write_cache_off "$requests"
note "$total crash points"
