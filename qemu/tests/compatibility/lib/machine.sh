# shellcheck shell=bash
# The devices on which a release stores its data, and on which a later one finds
# it. A log names its disk, so their names and identifiers must stay as they are.
. "$TESTS/rcachectl/lib/ctl.sh"

# shellcheck disable=SC2034 # For the tests.
LOG=/dev/mapper/log TIER=/dev/mapper/tier
# Only the start of a disk holds data.
# shellcheck disable=SC2034
DATA_BYTES=$((4 * MiB))
SHARED_NQN=nqn.2026-01.test:released
SUBSYSTEM=/sys/kernel/config/nvmet/subsystems/$SHARED_NQN PORT=/sys/kernel/config/nvmet/ports/99

# log_is healthy|failing: the log is the smallest there can be.
log_is() { mapped log /dev/mapper/log-store "$1"; }

make_devices() {
	modprobe dm-mod
	dmsetup create log-store --table "0 $((9 * 2048)) linear /dev/vdb 0"
	dmsetup create tier --table "0 $((5 * 2048)) linear /dev/vdc 0"
	log_is healthy
}

# Offers /dev/vdd, with persistent reservations.
serve_shared_disk() {
	modprobe -a nvmet-tcp nvme-tcp
	mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
	mkdir "$SUBSYSTEM" "$SUBSYSTEM/namespaces/1" $PORT
	echo 1 >"$SUBSYSTEM/attr_allow_any_host"
	echo /dev/vdd >"$SUBSYSTEM/namespaces/1/device_path"
	echo 7c1a5d52-3f0e-4b86-9d27-60e4b8a1c935 >"$SUBSYSTEM/namespaces/1/device_uuid"
	echo 1 >"$SUBSYSTEM/namespaces/1/resv_enable"
	echo 1 >"$SUBSYSTEM/namespaces/1/enable"
	echo ipv4 >$PORT/addr_adrfam
	echo tcp >$PORT/addr_trtype
	echo 127.0.0.1 >$PORT/addr_traddr
	echo 4430 >$PORT/addr_trsvcid
	ln -s "$SUBSYSTEM" $PORT/subsystems/
}

# This also ends the disk's reservation.
withdraw_shared_disk() {
	rm "$PORT/subsystems/$SHARED_NQN"
	rmdir $PORT "$SUBSYSTEM/namespaces/1" "$SUBSYSTEM"
}

# connect_as NODE: sets $SHARED to the shared disk, as node 1 or 2 sees it.
connect_as() {
	local id=00000000-0000-4000-8000-00000000000$1
	nvme connect -t tcp -a 127.0.0.1 -s 4430 -n $SHARED_NQN --hostid "$id" \
		--hostnqn "nqn.2014-08.org.nvmexpress:uuid:$id" --keep-alive-tmo 600 --nr-io-queues 1 >/dev/null
	eventually find_shared_disk
}

find_shared_disk() { SHARED=$(compgen -G '/dev/nvme*n1') && read_at "$SHARED" 0 4096 &>/dev/null; }

disconnect() { nvme disconnect -n $SHARED_NQN >/dev/null; }

# Reads half of the data's pages, in an order that looks random, so that a cache of 1 MiB fills its tier.
read_scattered() {
	local page
	for page in {0..511}; do echo "pread -q $((page * 389 % 1024 * 4))k 4k"; done | xfs_io -dr /dev/rcache0
}

tier_serves_reads() { read_scattered && is stats/tier_hits -gt 0; }
