# shellcheck shell=bash
# As killed-owner-loses-no-write-over-tcp, but a reservation fences the owner, so the takeover needs no
# --peer-is-down.
# needs: FULL nvmet-reservations
. "$TESTS/mirror/lib/kills.sh"

# A preemption waits for the victim's commands, and the target ends those of a
# dead node only when its connection expires. The connection must expire before the preemption times out.
KEEP_ALIVE=15
start_pair reservations
kill_owners 6
