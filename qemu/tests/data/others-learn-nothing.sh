# shellcheck shell=bash
# An unprivileged user cannot read any file of rcache that shows which blocks are in use.
. "$TESTS/lib/guest.sh"

as_nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }

create backing=/dev/vda size=4M
put pin '0 64K'
read_at /dev/rcache0 1M 64K >/dev/null
for file in extents markov_rows pin verify bad_sectors; do
	get $file >/dev/null
	must_fail as_nobody cat "/sys/block/rcache0/rcache/$file"
done
as_nobody rcachectl status rcache0
echo old >/tmp/list
rcachectl warm save rcache0 --file /tmp/list
assert "$(stat -c %a /tmp/list)" = 600
