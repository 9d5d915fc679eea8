# shellcheck shell=bash
# options: --file "$TOP/scripts/packaging/ocf-agent"
# needs: FULL nvmet-reservations
# A node that comes back with an old log cannot undo what was written without it.
. "$TESTS/agent/lib/nodes.sh"

# Leaves a writing through, and b cut off with a log of older data.
go_past_the_log() {
	new_cluster
	write_dirty a
	cut_off b
	if [ -z "$reservations" ]; then
		eventually is mirror_state = lost
		rcachectl mirror release rcache0
	fi
	eventually is mirror_state = degraded
	write_newest
}

log_has_writes() { says "$2" .needs_recovery mirror inspect "$(own "$1")"; }

for reservations in '' 1; do
	for node in a b; do
		echo "The owner crashes after going past its log, and $node starts (reservations: ${reservations:-0})"
		go_past_the_log
		crash a
		boot a
		bring_back b
		log_has_writes b true
		agent $node start
		has_newest
		outlives_a_move $node
	done

	echo "The owner stops and starts alone. Its monitor replaces the old log when that is back."
	go_past_the_log
	agent a stop
	agent a start
	bring_back b
	agent a monitor
	[[ $said == *'Erased the stale log'* ]]
	write_newest
	crash a
	agent b start
	has_newest
	end_cluster
done
reservations=''

echo "An owner that held its writes does not start alone, as the partner could still replay"
new_cluster
write_dirty a
cut_off b
eventually is mirror_state = lost
eventually is stats/dirty_pages = 0
agent a monitor 190
crash a
boot a
refuses a 'cannot be read'
overrule --discard-log
outlives_a_move a

echo "The cache fails over and back, with the dead owner down each time"
new_cluster
write_dirty a
crash a
agent b start
boot a
agent b monitor
write_newest
crash b
agent a start
has_newest
outlives_a_move a

echo "A crash that the partner has recovered from is forgotten, even after a power cut"
new_cluster
write_dirty a
crash a
agent b start
write_newest
agent b stop
crash b
boot a
boot b
agent a start
has_newest

echo "A takeover by hand does not skip the log that the agent has left"
write_newest
crash a
boot a
connect_disk a
complains 'add --partner' takeover /dev/shared --size 8M --log "$(own a)" --peer-is-down
agent a start
has_newest
end_cluster
