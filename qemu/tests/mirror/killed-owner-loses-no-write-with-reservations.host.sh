# shellcheck shell=bash
# As killed-owner-loses-no-write-over-tcp, with nobody's word that the owner is down.
# needs: FULL nvmet-reservations
. "$TESTS/mirror/lib/kills.sh"

# A preemption waits for the victim's commands, and the target ends those of a
# dead node only when its connection expires. That must be before the preemption does.
KEEP_ALIVE=15
start_pair reservations
kill_owners 6
