# shellcheck shell=bash
# options: --file "$TOP/scripts/packaging/ocf-agent"
# On a disk without reservations, a start has every acknowledged write or is refused.
. "$TESTS/agent/lib/starts.sh"

try_all_starts
