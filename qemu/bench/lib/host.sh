# shellcheck shell=bash
# What the scripts that run benchmarks share. They all print their results as JSON lines.
# shellcheck source=scripts/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../../scripts/lib.sh"

BENCH=$TOP/qemu/bench
# NAME.jsonl for each benchmark, and in NAME/ the parts of a long one.
# shellcheck disable=SC2034 # For the scripts that run benchmarks.
MEASURED=$BUILD/bench

# guest_with DIRECTORY OPTION...: qemu/run, with that directory's lib.sh in the guest.
guest_with() { "$TOP/qemu/run" --file "$BENCH/lib/guest.sh" --file "$BENCH/$1/lib.sh" "${@:2}"; }

# keep FILE COMMAND...: puts what COMMAND prints in FILE, if it succeeds. With $RESUME, a FILE that is there stands.
keep() {
	[ -z "${RESUME:-}" ] || [ ! -e "$1" ] || return 0
	mkdir -p "${1%/*}"
	"${@:2}" >"$1.new"
	mv "$1.new" "$1"
}

# in_parallel FUNCTION ITEM...: calls FUNCTION with the words of each item, $JOBS at once, and prints
# their output in order. After a failure it starts no more, and fails once the others have ended.
in_parallel() {
	local function=$1 outputs index=100 item running=0 failed=0
	outputs=$(mktemp -d)
	for item in "${@:2}"; do
		if [ $running -ge "${JOBS:-$(nproc)}" ]; then
			wait -n || failed=1
			running=$((running - 1))
		fi
		[ $failed = 0 ] || break
		# shellcheck disable=SC2086 # One argument for each word.
		"$function" $item >"$outputs/$index" &
		index=$((index + 1)) running=$((running + 1))
	done
	for (( ; running > 0; running--)); do wait -n || failed=1; done
	[ $# = 1 ] || cat "$outputs"/*
	rm -r "$outputs"
	return $failed
}

# recordings: prints the directory of our guests' traces, which it records once.
recordings() {
	step recordings "$(digest "$BENCH/hit-ratios/record" "$CACHE/stamps/root")" "Recording guests that boot and build" \
		"$BENCH/hit-ratios/record" "$CACHE/recordings"
	echo "$CACHE/recordings"
}
