# shellcheck shell=bash
# As killed-owner-loses-no-write-over-tcp, with nobody's word that the owner is down.
# needs: FULL
. "$TESTS/mirror/lib/kills.sh"

start_pair reservations
kill_owners 6
