# shellcheck shell=bash
# What the experiments with the simulator share.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../../scripts/lib.sh"

host_packages jq:jq xz:xz-utils
RCACHE_CTL=${RCACHE_CTL:-$("$TOP/scripts/build" rcachectl)}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# simulate TRACE OPTION...: always prints an array.
simulate() { "$RCACHE_CTL" simulate --json "$@" | jq '[.] | flatten'; }

# distinct_pages TRACE: those that miss in a cache that never evicts.
distinct_pages() {
	simulate "$1" --pages $((1 << 24)) | jq '.[0] | .pages_read + .pages_written - .read_hits - .write_hits'
}

# heading CELL...
heading() {
	echo
	printf '| %s ' "$@"
	printf '|\n|---%s|\n' "$(printf '|--:%.0s' "${@:2}")"
}

# row FILTER CELL...: the cells, and the numbers that jq's FILTER makes of standard input.
row() {
	printf '| %s ' "${@:2}"
	jq "$1" | xargs printf '| %.3f '
	echo '|'
}
