# shellcheck shell=bash
# A pair is upgraded one node at a time, and may be downgraded again. Each
# release takes over from the other, with its reservation and its log. One guest
# plays both nodes, each through iSCSI sessions of its own.
# needs: FULL rust-metadata
. "$TESTS/lib/host.sh"
. "$TESTS/mirror/lib/lio.sh"

FIRST_RELEASE=b5dd712

# load first|this
load() {
	rmmod rcache
	if [ "$1" = first ]; then insmod /opt/rcache/bin/first.ko; else insmod /opt/rcache/rcache.ko; fi
}

# start RELEASE PATHS [KEY=VALUE]...: a node with these paths starts a cache.
start() {
	load "$1"
	map_disk "$(multipath_table "$2")"
	mirrored reservations=require "${@:3}"
	[ ! -e journal ] || testkit verify /dev/vda journal
}

# Leaves writes that only the log has.
work_and_crash() {
	write
	must_fail testkit verify /dev/vda journal 2>/dev/null
	map_disk "0 $(blockdev --getsz /dev/vda) error"
	mapped log "$LOG_STORE" failing
	echo 'rcache0 force' >"$CONTROL/remove"
	mapped log "$LOG_STORE" healthy
}

upgrade_and_downgrade() {
	local number paths=()
	OWN_DISK=1
	. "$TESTS/mirror/lib/local.sh"
	serve_iscsi 127.0.0.{1..4}
	start_initiator node
	for number in {1..4}; do
		log_in "127.0.0.$number"
		paths+=("$(path_to "127.0.0.$number")")
	done

	# The first release can write on only one path.
	start first "${paths[0]}"
	assert "$(reservation_type)" = 'Write Exclusive Access'
	work_and_crash
	start this "${paths[2]} ${paths[3]}" recover=1
	must_fail can_write "${paths[0]}"
	work_and_crash

	# The first release refuses to start without a replay, and leaves no registration that would let it write.
	load first
	map_disk "$(multipath_table "${paths[0]}")"
	refused EUCLEAN "$CONTROL/create" "backing=$DISK size=4M"
	refuses EUCLEAN
	must_fail can_write "${paths[0]}"
	start first "${paths[0]}" recover=1
	must_fail can_write "${paths[2]}"
	must_fail can_write "${paths[3]}"
	work_and_crash

	# A node is upgraded in place after a crash.
	start this "${paths[0]} ${paths[1]}" recover=1
	write
	remove

	# The disk stays reserved after a takeover, until the other node has had a cache on it.
	must_fail can_write "${paths[2]}"
	start first "${paths[2]}"
	remove
	assert -z "$(registered_keys)"
}

if [ -z "${RCACHE_FIRST_MODULE:-}" ]; then
	git -C "$TOP" cat-file -e "$FIRST_RELEASE" || skip "needs the project's history, or RCACHE_FIRST_MODULE"
	mkdir -p "$BUILD/first-release"
	git -C "$TOP" archive "$FIRST_RELEASE" | tar -x -C "$BUILD/first-release"
	RCACHE_FIRST_MODULE=$("$BUILD/first-release/scripts/build" module)
fi
cp "$RCACHE_FIRST_MODULE" first.ko
run_guest node upgrade_and_downgrade --disk 64M --file "$WORK/first.ko" --packages 'open-iscsi multipath-tools'
