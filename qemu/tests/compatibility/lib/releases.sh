# shellcheck shell=bash
# What the releases have left in releases/, for tests in the guest and on the host.

RELEASES=("$TESTS"/compatibility/releases/*/)

# keeps LIST PRESENT: the file PRESENT must have every line of each release's
# LIST. It may have more, because an interface is allowed to grow. It may lack
# those of withdrawn.txt, each of which has its upgrade step in CHANGELOG.md.
keeps() {
	local release lost
	for release in "${RELEASES[@]}"; do
		assert -s "$release$1"
		lost=$(comm -23 <(sort -u "$release$1") <(sort -u "$2" "$TESTS/compatibility/withdrawn.txt"))
		[ -z "$lost" ] || fail "release $(basename "$release") had these, and they are gone or have changed:"$'\n'"$lost"
	done
}
