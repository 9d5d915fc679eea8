# shellcheck shell=bash
# Usage: server.sh nvme MEMBERS MIB
# Serves tier devices with room for MIB of pages each, on the ports from 4420 on.
# shellcheck source=qemu/bench/tiers/lib.sh
. /opt/rcache/bin/lib.sh

for ((port = 4420; port < 4420 + $2; port++)); do
	rcachectl serve-memory --size $(($3 + 1))M --listen $SERVER:$port --allow-any-host >/dev/null
done
echo ready
sleep infinity
