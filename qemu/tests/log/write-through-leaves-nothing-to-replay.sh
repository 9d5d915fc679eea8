# shellcheck shell=bash
# In modes other than writeback, the log is marked as not needed, and a recovery replays nothing. A switch to
# writeback clears the mark before the first write.
. "$TESTS/mirror/lib/local.sh"

random_file old 4K
random_file new 4K
mirrored
put mode writethrough
write_at /dev/rcache0 0 old
crash
write_at /dev/vda 0 new
create_plain backing=$DISK size=4M mirror=$LOG recover=1
holds /dev/rcache0 0 new

put mode writeback
write_at /dev/rcache0 0 old
crash
holds /dev/vda 0 new
mirrored recover=1
holds /dev/vda 0 old
