# shellcheck shell=bash
# A disk of 8 MiB on /dev/vda, whose writes dm-log-writes records on /dev/vdb.
#
# The log credits each write to the first flush that it sees, so it is only right
# if flushes come one at a time. An NVMe loop with one queue serialises them, and
# unlike a loop device does not turn FUA into a flush.
. "$TESTS/lib/guest.sh"

SUBSYSTEM=/sys/kernel/config/nvmet/subsystems/logged
PORT=/sys/kernel/config/nvmet/ports/1

find_logged_disk() {
	for LOGGED in /dev/nvme*n1; do
		! grep -qsx logged "/sys/block/${LOGGED##*/}/device/subsysnqn" || return 0
	done
	return 1
}

# Sets $LOGGED to the blank disk. Loads on it take `--mark logged`.
start_logging() {
	modprobe -a dm-log-writes nvme-loop
	mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
	blank /dev/vda /dev/vdb
	dmsetup create logged --table "0 16384 log-writes /dev/vda /dev/vdb"
	mkdir $SUBSYSTEM $SUBSYSTEM/namespaces/1 $PORT
	echo 1 >$SUBSYSTEM/attr_allow_any_host
	echo /dev/mapper/logged >$SUBSYSTEM/namespaces/1/device_path
	echo 1 >$SUBSYSTEM/namespaces/1/enable
	echo loop >$PORT/addr_trtype
	ln -s $SUBSYSTEM $PORT/subsystems/
	echo transport=loop,nqn=logged,nr_io_queues=1,keep_alive_tmo=600 >/dev/nvme-fabrics
	eventually find_logged_disk
}

# Completes the log.
stop_logging() {
	nvme disconnect -n logged >/dev/null
	rm $PORT/subsystems/logged
	rmdir $PORT $SUBSYSTEM/namespaces/1 $SUBSYSTEM
	dmsetup remove --retry logged
}
