# shellcheck shell=bash
# Every way in which the agent can come to start. Node a was the owner, with dirty data.
. "$TESTS/agent/lib/nodes.sh"

# The columns: how a's time ended, which node starts, the state of the other node,
# and the outcome without reservations and with them. A star marks the quick form's rows.
#
#   starts   The cache comes up with every acknowledged write.
#   waits    The start is refused until the other node is back, and then "starts".
#   lost     The writes are gone, and the start is refused.
#   hidden   The start is refused until the other node is back, and is then "lost".
STARTS='
stop            a  up     starts  starts
stop            a  down   starts  starts
stop            a  empty  starts  starts
stop            b  up     starts  starts
stop            b  down   starts  starts
stop            b  empty  starts  starts
stop_and_reboot a  down   starts  starts
stop_and_reboot a  empty  starts  starts
stop_and_reboot b  down   starts  starts
stop_and_reboot b  empty  starts  starts
stop_and_crash  a  down   waits   waits
stop_and_crash  a  empty  starts  starts
stop_and_crash  b  down   waits   waits
stop_and_crash  b  empty  starts  starts
owner_crashes   a  up     starts  starts
owner_crashes   a  cut    waits   waits   *
owner_crashes   a  empty  lost    lost
owner_crashes   b  down   starts  starts  *
owner_crashes   b  empty  starts  starts
both_crash      a  down   hidden  hidden
both_crash      a  empty  lost    lost
both_crash      b  down   hidden  hidden  *
both_crash      b  empty  lost    lost
crash_in_turn   a  down   waits   starts
crash_in_turn   a  empty  starts  starts
crash_in_turn   b  down   waits   starts
crash_in_turn   b  empty  starts  starts
'

stop() { agent a stop; }
stop_and_reboot() { stop; shut_down a; shut_down b; }
stop_and_crash() { stop; both_crash; }
owner_crashes() { crash a; }
both_crash() { crash a; crash b; }

# The owner outlives its partner for long enough to destage.
crash_in_turn() {
	crash b
	eventually is mirror_state = "$([ -n "$reservations" ] && echo degraded || echo lost)"
	eventually is stats/dirty_pages = 0
	agent a monitor 190
	crash a
}

# try_start ENDING NODE OTHER OUTCOME
try_start() {
	local node=$2 other=${OTHER[$2]}
	echo "[$SECONDS s] $*"
	new_cluster
	write_dirty a
	$1
	boot "$node"
	case $3 in
	up) is_up "$other" ;;
	cut) cut_off "$other" ;;
	down) crash "$other" ;;
	empty) crash "$other"; boot "$other" ;;
	esac

	if [[ $4 == @(waits|hidden) ]]; then
		refuses "$node" 'cannot be read|cannot tell'
		bring_back "$other"
	fi
	if [[ $4 == @(starts|waits) ]]; then
		agent "$node" start
		has_newest
	else
		refuses "$node" 'writes may be lost'
		must_fail holds /dev/vda 0 newest >/dev/null
		overrule --discard-log
	fi
	outlives_a_move "$node"
}

try_all_starts() {
	local ending node other without with quick tried=0
	while read -ru 3 ending node other without with quick; do
		[[ -n $ending && -n $FULL$quick ]] || continue
		[ -z "$reservations" ] || without=$with
		try_start "$ending" "$node" "$other" "$without"
		tried=$((tried + 1))
	done 3<<<"$STARTS"
	end_cluster
	assert $tried = "$(scaled 3 27)"
}
