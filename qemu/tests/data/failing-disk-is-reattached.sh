# shellcheck shell=bash
# A backing device that still exists but fails all I/O can be replaced by another connection to the same disk.
# A working device cannot be replaced.
. "$TESTS/lib/guest.sh"

modprobe nbd
truncate -s 64M image
random_file data 1M
serve() {
	rm -f socket pid
	nbdkit -U "$PWD/socket" -P "$PWD/pid" file "$PWD/image"
	eventually test -s pid
}

serve
nbd-client -u socket /dev/nbd0
create_plain backing=/dev/nbd0 size=16M mode=writeback
hold
write_at /dev/rcache0 0 data
refused EBUSY /sys/block/rcache0/rcache/reattach /dev/vdg
kill -9 "$(<pid)"
must_fail sync /dev/rcache0
serve
nbd-client -u socket /dev/nbd1
must_fail rcachectl reattach rcache0 /dev/vda
rcachectl reattach rcache0 /dev/nbd1
sync /dev/rcache0
cmp -n 1M data image
assert "$(get state) $(get backing)" = "ok /dev/nbd1"
remove
nbd-client -d /dev/nbd0 || true
nbd-client -d /dev/nbd1
kill "$(<pid)"
