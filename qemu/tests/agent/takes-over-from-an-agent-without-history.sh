# shellcheck shell=bash
# options: --file "$TOP/scripts/packaging/ocf-agent"
# needs: FULL
# A pair is upgraded one node at a time. Earlier agents kept no history, and could leave a stale log.
. "$TESTS/agent/lib/nodes.sh"

# forget NODE: takes away the history, and the notice in a closed or blank export.
forget() {
	local device
	device=$(<"$(subsystem_of "$1")/namespaces/1/device_path")
	rm -f "$(history_of "$1")"
	[ "$(read_at "$device" 1M 4K | head -c 13 | tr -d '\0')" != rcache-notice ] || write_at "$device" 1M zeroes
}
head -c 4K /dev/zero >zeroes

# These are the commands of the earlier agent.
old_start() {
	connect_disk "$1"
	owner=$1
	rcachectl takeover /dev/shared --id 0 --size 8M --log "$(own "$1")" --peer-is-down --set dirty_expire_ms=3600000
	forget "$1"
	! rcachectl mirror attach rcache0 "$(partner_of "$1")" || rcachectl set rcache0 mode=writeback
	count_exactly
}

old_stop() {
	rcachectl remove rcache0
	rcachectl serve-memory --listen "$(own "$1")"
	forget "$1"
}

old_reboot() {
	crash "$1"
	boot "$1"
	forget "$1"
}

old_cluster() {
	new_cluster
	forget b
	old_start a
	write_newest
}

for reservations in '' 1; do
	echo "After a clean stop (reservations: ${reservations:-0})"
	old_cluster
	old_stop a
	agent b start
	has_newest

	echo "After the owner's death"
	old_cluster
	crash a
	agent b start
	has_newest

	echo "The agent is replaced under a running cache"
	old_cluster
	agent a monitor
	crash a
	boot a
	agent a start
	has_newest

	echo "The node that crashed is upgraded, and starts"
	old_cluster
	old_reboot a
	if [ -n "$reservations" ]; then
		agent a start
	else
		refuses a 'the disk may be newer'
		overrule --trust partner
	fi
	has_newest
	end_cluster
done
reservations=''

echo "The earlier agent restarted past its log, and left that behind"
old_cluster
old_reboot a
old_start a
assert "$(get mirror)" = none
write_newest
old_stop a
refuses a 'the disk may be newer'
refuses b 'the disk may be newer'
overrule --discard-log
has_newest
outlives_a_move b

echo "Both exports hold writes"
old_cluster
old_reboot a
connect_disk b
owner=b
rcachectl create /dev/shared --id 0 --size 8M --mode writeback --mirror "$(partner_of b)"
write_newest
disconnect_disk
rcachectl remove --force rcache0
refuses b 'both exports'
refuses a 'both exports'
overrule --trust own
has_newest
outlives_a_move a
end_cluster
