# shellcheck shell=bash
# Two nodes share a disk without reservations, and mirror over TCP. The owner is
# killed at a random moment, under ext4 and raw writes. The partner takes over,
# the dead node comes back as its mirror, and so on.
. "$TESTS/mirror/lib/kills.sh"

start_pair
kill_owners "$(scaled 1 30)" --peer-is-down
