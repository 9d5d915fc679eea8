# shellcheck shell=bash
# What the tests of rcachectl start with.
. "$TESTS/lib/guest.sh"
command -v rcachectl >/dev/null || skip "RCACHE_CTL is none"

# complains PATTERN ARGUMENT...: rcachectl must fail, and say why and what to do.
complains() {
	local pattern=$1 said
	shift
	! said=$(rcachectl "$@" 2>&1) || fail "rcachectl $* succeeded"
	[[ $said =~ $pattern && $said == *$'\nhint: '* ]] || fail "rcachectl $* said: $said"
}

# says EXPECTED FILTER ARGUMENT...: checks a value in a command's JSON.
says() { assert "$(rcachectl "${@:3}" --json | jq -rc "$2")" = "$1"; }

# crash_image BACKING LOG: leaves both devices as a power cut would now, and no cache.
crash_image() {
	read_at "$1" 0 8M 1M >backing.img
	read_at "$2" 0 "$(blockdev --getsize64 "$2")" 1M >log.img
	rcachectl remove rcache0
	write_at "$1" 0 backing.img
	write_at "$2" 0 log.img
}
