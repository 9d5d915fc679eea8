# shellcheck shell=bash
# A log is replayed on its own disk even if that disk has shrunk. It is not replayed on another disk that has
# the same name.
. "$TESTS/mirror/lib/local.sh"

random_file data 64K
mirrored
write_at /dev/rcache0 1M data
write_at /dev/rcache0 32M data
table disk "0 16384 error"
mapped log "$LOG_STORE" failing
remove '0 force'
table disk "0 16384 linear /dev/vda 0"
mapped log "$LOG_STORE" healthy
mirrored recover=1
holds /dev/vda 1M data
remove

echo "A RAM disk has nothing but its name"
modprobe brd rd_nr=1 rd_size=8192
random_file own 8M
random_file other 8M
write_at /dev/ram0 0 own 1M
create_plain backing=/dev/ram0 size=4M mode=writeback mirror=$LOG
# The log's fingerprint of the disk samples these pages, so the cache has to update the fingerprint.
random_file own 4M
write_at /dev/rcache0 0 own 1M
put flush 1
read_at /dev/ram0 0 8M 1M >own
write_at /dev/rcache0 0 data
read_at $LOG 0 9M 1M >crashed
remove
write_at $LOG 0 crashed 1M
write_at /dev/ram0 0 other 1M
refused EMEDIUMTYPE $CONTROL/create "backing=/dev/ram0 size=4M mirror=$LOG recover=1"
holds /dev/ram0 0 other
write_at /dev/ram0 0 own 1M
create backing=/dev/ram0 size=4M mirror=$LOG recover=1
holds /dev/ram0 0 data
