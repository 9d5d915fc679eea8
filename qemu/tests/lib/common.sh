# shellcheck shell=bash
# Assertions for tests, in the guest and on the host. Any command that fails
# ends the test.
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'fail "status $? from: $BASH_COMMAND"' ERR

# fail MESSAGE: ends the test, and says where it was.
fail() {
	local frame
	echo "FAILED: $*" >&2
	for ((frame = 1; frame < ${#BASH_SOURCE[@]}; frame++)); do
		echo "    at ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]}" >&2
	done
	exit 1
}

skip() {
	echo "$*"
	exit 77
}

# A line that the runner shows even if the test passes.
note() { echo "note: $*"; }

# scaled QUICK FULL: the value for this form of the run.
scaled() { if [ -z "$FULL" ]; then echo "$1"; else echo "$2"; fi; }

# assert EXPRESSION: as test(1).
assert() { test "$@" || fail "expected $*"; }

# must_fail COMMAND...
must_fail() { ! "$@" || fail "this should have failed: $*"; }

# eventually COMMAND...: retries until it succeeds. $PATIENCE (300 s) is there
# to end a broken test, and says nothing about speed.
eventually() {
	local deadline=$((SECONDS + ${PATIENCE:-300})) pause=0.2
	# In the debug kernel, polling that often would take a whole emulated CPU.
	[ "${KERNEL:-}" != debug ] || pause=1
	until "$@"; do
		[ "$SECONDS" -lt "$deadline" ] || fail "still false after ${PATIENCE:-300} s: $*"
		sleep $pause
	done
}

# all_running PID...: `kill -0` with several processes would succeed if any one of them were running.
all_running() {
	local pid
	assert $# -gt 0
	for pid; do kill -0 "$pid" || fail "process $pid has ended"; done
}

# has_lines FILE COUNT: whether FILE has at least COUNT lines.
has_lines() { [ -f "$1" ] && [ "$(wc -l <"$1")" -ge "$2" ]; }
