# shellcheck shell=bash
# options: --file "$TOP/scripts/packaging/ocf-agent"
# The commands of a pair and its resource agent, with both nodes in one guest.
. "$TESTS/rcachectl/lib/ctl.sh"

own=127.0.0.1:4420
partner=127.0.0.1:4421
rcachectl serve-memory --listen $own --size 16M --allow-any-host
rcachectl create /dev/vda --size 8M --mode writeback --mirror $own --set dirty_expire_ms=3600000
count_exactly
random_file data 1M
write_at /dev/rcache0 0 data
fail_some_allocations
crash_image /dev/vda /dev/rcmem0
must_fail holds /dev/vda 0 data

says 1048576 .write_bytes mirror inspect $own
complains 'not been replayed' serve-memory --listen $own --stop
complains --recover create /dev/vda --size 8M --mirror /dev/rcmem0
complains --peer-is-down takeover /dev/vda --size 8M --log $own
says listening '.[0].state' serve-memory --list

echo "The agent takes over, and mirrors once the partner is back"
export OCF_RESKEY_backing=/dev/vda OCF_RESKEY_size=8M OCF_RESKEY_exports="$partner $own"
status_of() { ocf-agent "$1" && echo 0 || echo $?; }
assert "$(status_of monitor) $(status_of start)" = "7 1"
export OCF_RESKEY_stonith=true OCF_RESKEY_CRM_meta_interval=10000
ocf-agent start
holds /dev/vda 0 data
assert "$(get mode) $(get mirror)" = "writethrough none"
assert "$(status_of monitor)" = 190
says withdrawn '.[0].state' serve-memory --list

# To the agent, the partner's export must not look like this node's.
rcachectl serve-memory --listen 0.0.0.0:4421 --size 16M --allow-any-host
ocf-agent monitor
assert "$(get mode) $(get mirror_state)" = "writeback active"
write_at /dev/rcache0 1M data
assert "$(status_of stop) $(status_of stop) $(status_of monitor)" = "0 0 7"
holds /dev/vda 1M data
says listening '.[0].state' serve-memory --list

echo "A takeover that names a new mirror ends in writeback"
# A takeover also works if the export's history file is unreadable.
echo damaged >/var/lib/rcache/export-tcp-$own.json
rcachectl takeover /dev/vda --size 8M --log $own --peer-is-down --mirror $partner
says '["writeback","active"]' '[.mode, .mirror.state]' status rcache0
rcachectl mirror detach rcache0
assert -z "$(ls /sys/class/nvme)"
rcachectl serve-memory --listen $own --stop
rcachectl serve-memory --listen 0.0.0.0:4421 --stop
rm -r /var/lib/rcache
