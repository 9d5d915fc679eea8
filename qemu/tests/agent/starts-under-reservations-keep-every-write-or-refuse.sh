# shellcheck shell=bash
# options: --file "$TOP/scripts/packaging/ocf-agent"
# needs: FULL nvmet-reservations
# On a disk with reservations, a start has every acknowledged write or is refused.
. "$TESTS/agent/lib/starts.sh"

reservations=1
# The reservation is all that fences.
OCF_RESKEY_stonith=false
try_all_starts
