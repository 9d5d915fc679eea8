# shellcheck shell=bash
# For tests of the tier of /dev/rcache0, in the guest.

# The deadline of tests that are not about it. A busy host never reaches it.
PATIENT_MS=60000
BACKING=/dev/vda
MEMBER_DISK=/dev/vdb

# new_member NAME MIB: makes /dev/mapper/NAME, a blank part of $MEMBER_DISK with room for MIB of pages.
new_member() {
	modprobe dm-mod
	dmsetup create "$1" --table "0 $((($2 + 1) * 2048)) linear $MEMBER_DISK $next_sector"
	next_sector=$((next_sector + ($2 + 1) * 2048))
}
next_sector=0

# add_members MIB NAME...
add_members() {
	local name
	put tier_deadline_ms $PATIENT_MS
	# These devices stand in for remote RAM, which takes every evicted page.
	put tier_admit all
	for name in "${@:2}"; do
		new_member "$name" "$1"
		put tier_add "/dev/mapper/$name"
	done
}

# A suspended tier device takes requests and never answers.
hang() { dmsetup suspend --nolockfs "$1"; }
unhang() { dmsetup resume "$1"; }

# tier_column capacity|used|hits|errors: a line for each tier device.
tier_column() {
	local -A column=([capacity]=3 [used]=4 [hits]=5 [errors]=6)
	get tiers | cut -d ' ' -f "${column[$1]}"
}

# media_column medium|life|written|restored: a line for each tier device, from `tier_media`.
media_column() {
	local -A column=([medium]=2 [life]=3 [written]=4 [restored]=5)
	get tier_media | cut -d ' ' -f "${column[$1]}"
}

tier_total() { tier_column "$1" | awk '{sum += $1} END {print sum + 0}'; }

# Whether no disk has done anything for a moment.
is_quiet() {
	local before
	before=$(cat /sys/block/*/inflight /sys/block/*/stat)
	sleep 0.1
	[ "$before" = "$(cat /sys/block/*/inflight /sys/block/*/stat)" ] &&
		awk '$1 + $2 {exit 1}' /sys/block/*/inflight
}

# Blocks that name their own offset and carry a checksum.
CHECKED=(--name=blocks --direct=1 --bs=4k --verify=crc32c --verify_fatal=1 --verify_state_save=0)

# stamp DEVICE OFFSET MIB: writes blocks that `shuffle` can check.
stamp() {
	fio "${CHECKED[@]}" --filename="$1" --offset="$2" --size="$3m" --rw=write --do_verify=0 \
		--ioengine=libaio --iodepth=32 --output=/tmp/fio
}

# shuffle OFFSET MIB [OPTION]...: reads and checks each block once, always in the same random order.
shuffle() {
	fio "${CHECKED[@]}" --filename=/dev/rcache0 --offset="$1" --size="$2m" --rw=randread "${@:3}" --output=/tmp/fio
}

# disk_pages COMMAND...: prints how many pages $BACKING reads during the command.
disk_pages() {
	local before
	before=$(disk_stat "$BACKING" read_sectors)
	"$@" >/dev/null
	echo $((($(disk_stat "$BACKING" read_sectors) - before) / 8))
}

# start_readers: checked random reads of the blocks from 4 to 8 MiB, and mixed I/O below them.
start_readers() {
	fio "${CHECKED[@]}" --filename=/dev/rcache0 --offset=4m --size=4m --rw=randread --time_based --runtime=1d \
		--ioengine=libaio --iodepth=4 --thread --output-format=json --output=readers.json "$@" &
	readers=$!
	start_load /dev/rcache0 journal --span 4 --largest 16 --threads 2 --mix read=85,write=12,zero=2,discard=1
}

# stop_readers: fails if a reader saw wrong data or an error, and sets $slowest_ms.
stop_readers() {
	stop_loads
	kill "$readers" || fail "fio has ended: $(head readers.json)"
	wait "$readers" || true
	sed -i '/^fio: terminating/d' readers.json
	jq -e '.jobs[0] | .error == 0 and .read.total_ios > 0' readers.json >/dev/null
	# shellcheck disable=SC2034 # For the tests.
	slowest_ms=$(jq '.jobs[0].read.lat_ns.max / 1e6 | ceil' readers.json)
}

# Waits until the tier is healthy and has served more reads.
tier_serves() {
	eventually is state = ok
	eventually is stats/tier_hits -gt $(($(counter tier_hits) + 200))
}

# Waits until the tier is degraded and the readers have gone on without it.
tier_is_out() {
	eventually is state = tier-degraded
	eventually is stats/tier_misses -gt $(($(counter tier_misses) + 200))
	load_advances
}
