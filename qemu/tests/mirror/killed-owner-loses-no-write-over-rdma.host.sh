# shellcheck shell=bash
# As killed-owner-loses-no-write-over-tcp, with the mirror on soft-RoCE.
# needs: FULL stock
. "$TESTS/mirror/lib/kills.sh"

TRANSPORT=rdma
start_pair
on "$owner" 'grep -qx rdma /sys/class/nvme/*/transport'
kill_owners 3 --peer-is-down
