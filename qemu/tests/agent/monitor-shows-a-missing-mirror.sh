# shellcheck shell=bash
# options: --file "$TOP/scripts/packaging/ocf-agent"
# The agent tells the cluster when the cache has no working mirror, and why.
. "$TESTS/agent/lib/nodes.sh"

probe() { OCF_RESKEY_CRM_meta_interval=0 agent a monitor "$@"; }

new_cluster
OCF_RESKEY_mode=fast agent a start 6
shut_down b
OCF_RESKEY_settings+=' dirty_high=500' agent a start
gives_reason 'has no mirror: cannot reach'
[[ $said == *'cannot set dirty_high'* ]]
probe 190

echo "The partner's export holds something else, which stays"
boot b
random_file data 4K
write_at /dev/rcmem1 0 data
agent a monitor 190
gives_reason 'holds other data'
holds /dev/rcmem1 0 data
assert "$(get mode)" = writethrough

blank /dev/rcmem1
agent a monitor
probe
assert "$(get mode)" = writeback

echo "The partner dies and returns"
write_newest
crash b
eventually is mirror_state = lost
eventually is stats/dirty_pages = 0
agent a monitor 190
gives_reason 'writes wait'
assert "$(get mode)" = writethrough
agent a stop 1
[[ $said == *'mirror release'*'overwrites newer data'* ]]
boot b
eventually is mirror_state = active
agent a monitor
assert "$(get mode)" = writeback

echo "A stop that leaves only an empty log behind is a clean one"
crash b
eventually is mirror_state = lost
agent a stop
agent a start
has_newest
end_cluster
