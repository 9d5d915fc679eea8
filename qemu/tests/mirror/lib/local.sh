# shellcheck shell=bash
# A cache with its log on a local disk. Both disks can be made to fail.
. "$TESTS/lib/guest.sh"

DISK=/dev/mapper/disk LOG=/dev/mapper/log
# The smallest log.
truncate -s 9M log.img
LOG_STORE=$(losetup --find --show log.img)
# A test that sets this makes the disk itself.
[ -n "${OWN_DISK:-}" ] || mapped disk /dev/vda healthy
mapped log "$LOG_STORE" healthy

# mirrored [KEY=VALUE]...: creates a mirrored writeback cache without timed write-back.
mirrored() { create_plain backing=$DISK size=64M mode=writeback mirror=$LOG "$@"; }

# write [REQUESTS [LARGEST_KIB [MIX]]]: by default a few small writes, none of them flushed.
write() {
	testkit exercise /dev/rcache0 journal --span 8 --requests "${1:-100}" --largest "${2:-16}" --mix "${3:-write=1}"
}

# Ends the cache as a crash would: no further write reaches the disk or the log.
crash() {
	mapped disk /dev/vda failing
	mapped log "$LOG_STORE" failing
	echo 'rcache0 force' >$CONTROL/remove
	mapped disk /dev/vda healthy
	mapped log "$LOG_STORE" healthy
}

# refuses ERRNO [KEY=VALUE]...: creating the cache with these options must fail with ERRNO.
refuses() { refused "$1" $CONTROL/create "backing=$DISK size=64M mirror=$LOG ${*:2}"; }
