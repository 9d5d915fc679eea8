# shellcheck shell=bash
# Counts results. Scripts that call each other share one count, and the
# outermost script prints it.

if [ -z "${TALLY:-}" ]; then
	mkdir -p "$BUILD"
	TALLY=$(mktemp "$BUILD/tally.XXXXXX")
	export TALLY
	tally_is_ours=1
fi

# passed TITLE [COUNT]
passed() {
	echo "ok    $1"
	echo "passed ${2:-1}" >>"$TALLY"
}

# failed TITLE [LOG]
failed() {
	echo "FAIL  $1${2:+ (log: $2)}"
	[ -z "${2:-}" ] || tail -n "${LOG_LINES:-100}" "$2" | sed 's/^/      /'
	echo "failed 1 $1" >>"$TALLY"
}

skipped() { echo "skip  $1"; }

# check TITLE COMMAND...: one result, whose output is shown only if it fails.
check() {
	local title=$1 log=$BUILD/logs/${1//[^a-zA-Z0-9]/-}.log start=$SECONDS
	shift
	watched "$title" "$log" "$@"
	if [ "${outcome:?}" = 0 ]; then
		passed "$title ($((SECONDS - start)) s)"
	else
		failed "$title" "$log"
	fi
}

# Prints the totals, and fails if anything did.
summarize() {
	[ -n "${tally_is_ours:-}" ] || return 0
	local status=0
	awk '{count[$1] += $2}
		$1 == "failed" {sub(/^failed 1/, "failed:"); print}
		END {printf "%d passed, %d failed\n", count["passed"], count["failed"]; exit count["failed"] > 0}' \
		"$TALLY" || status=1
	rm -f "$TALLY"
	return "$status"
}
