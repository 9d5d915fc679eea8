# shellcheck shell=bash
# Every command, flag and word that a release's rcachectl took is still taken,
# and every target of its Makefile still has a recipe.
. "$TESTS/lib/host.sh"
. "$TESTS/compatibility/lib/releases.sh"
. "$TESTS/compatibility/lib/commands.sh"
[ "$RCACHE_CTL" != none ] || skip "RCACHE_CTL is none"

cut -d : -f 1 "${RELEASES[@]/%/commands.txt}" | sort -u | while read -ra words; do
	try_words "${words[@]}"
done >commands
keeps commands.txt commands

sort -u "${RELEASES[@]/%/make-targets.txt}" | while read -r target; do
	try_target "$target"
done >targets
keeps make-targets.txt targets
