# shellcheck shell=bash
# Interrupting a removal that waits for the disk leaves the cache and its data intact.
. "$TESTS/rcachectl/lib/ctl.sh"

mapped disk /dev/vda healthy
create_plain backing=/dev/mapper/disk size=16M mode=writeback
hold
random_file data 2M
write_at /dev/rcache0 0 data

suspend_while_dirty disk
rcachectl remove rcache0 2>said &
eventually grep '2M of dirty data left' said
kill $!
must_fail wait $!
grep 'nothing is lost' said
dmsetup resume disk
holds /dev/rcache0 0 data

mapped disk /dev/vda failing-writes
write_at /dev/rcache0 2M data
complains '--force drops the dirty data' remove rcache0
mapped disk /dev/vda healthy
rcachectl remove rcache0
holds /dev/vda 0 data
holds /dev/vda 2M data
