# shellcheck shell=bash
# What a test that drives guests from the host starts with. It runs in $WORK, a
# directory of its own. The functions that the test defines also exist in its guests,
# beside those of guest.sh.
# shellcheck source=scripts/lib.sh
. "$TOP/scripts/lib.sh"
# shellcheck source=qemu/tests/lib/common.sh
. "$TESTS/lib/common.sh"
cd "$WORK"

declare -A guests=()
# Socket paths are short, and $WORK may not be.
LINK=$(mktemp -d)
trap 'for name in "${!guests[@]}"; do kill_tree "${guests[$name]}"; done; rm -rf "$LINK"' EXIT

# start_guest NAME COMMAND [OPTION]...: boots a guest in the background, with
# these options of qemu/run. COMMAND's output goes to the file NAME.out.
start_guest() {
	local name=$1 command=$2 own
	shift 2
	mapfile -t own < <(compgen -A function | grep -vxF "$host_functions")
	{
		# shellcheck disable=SC2016 # The guest expands it.
		echo '. "$TESTS/lib/guest.sh"; mkdir -p /tmp/test; cd /tmp/test; fail_some_allocations'
		[ ${#own[@]} = 0 ] || declare -f "${own[@]}"
		echo "$command"
	} >"$name.sh"
	rm -f "$name/pid"
	: >"$name.out"
	"$TESTS/lib/boot" --dir "$WORK/$name" "$@" "$name.sh" >>"$name.out" &
	guests[$name]=$!
}

# wait_guest NAME: fails unless the guest ends as it should.
wait_guest() {
	local status=0
	wait "${guests[$1]}" || status=$?
	unset "guests[$1]"
	[ "$status" = 0 ] || { tail -n 5 "$1.out"; fail "guest $1 ended with status $status"; }
}

# run_guest NAME COMMAND [OPTION]...: both of the above.
run_guest() {
	start_guest "$@"
	wait_guest "$1"
}

# await NAME PATTERN: waits until the guest has printed a matching line.
await() { PATIENCE=${PATIENCE:-900} eventually has_printed "$@"; }

has_printed() {
	local alive=1
	kill -0 "${guests[$1]}" 2>/dev/null || alive=''
	! grep -qE -- "$2" "$1.out" || return 0
	[ -n "$alive" ] || { wait_guest "$1"; fail "guest $1 ended without printing $2"; }
	return 1
}

# kill_guest NAME: a power cut, for a guest started with `--expect kill`.
kill_guest() {
	kill -KILL "$(<"$1/pid")"
	wait_guest "$1"
}

# monitor NAME COMMAND...: see qemu/monitor.
monitor() { "$TOP/qemu/monitor" "$WORK/$1" "${@:2}"; }

# The guests' testkit, for images and journals in $WORK.
testkit() {
	local native=$RCACHE_TESTKIT
	[ -z "$CROSS" ] || native=$(RCACHE_ARCH=amd64 "$TOP/scripts/build" testkit)
	in_root "$native" "$@"
}

host_functions=$(compgen -A function)
