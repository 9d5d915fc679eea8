# shellcheck shell=bash
# An NVMe registration belongs to the host and not to a path, so paths can come and go under a Write Exclusive
# reservation. The test covers native multipathing and dm-multipath.
# needs: nvmet-reservations
OWN_DISK=1
. "$TESTS/mirror/lib/local.sh"
. "$TESTS/mirror/lib/lio.sh"

NQN=nqn.2026-01.test:paths HOST=5e1f0000-0000-4000-8000-000000000001
SUBSYSTEM=/sys/kernel/config/nvmet/subsystems/$NQN PORTS=/sys/kernel/config/nvmet/ports

remove_target() {
	[ ! -e /dev/rcache0 ] || echo 'rcache0 force' >$CONTROL/remove
	[ ! -e /dev/mapper/disk ] || dmsetup remove disk
	nvme disconnect -n $NQN >/dev/null
	rm $PORTS/9[12]/subsystems/$NQN
	rmdir $PORTS/9[12] $SUBSYSTEM/namespaces/[12] $SUBSYSTEM
}

# connect PORT: prints the controller.
connect() {
	nvme connect -t loop -a "$1" -n $NQN --hostid $HOST --hostnqn nqn.2014-08.org.nvmexpress:uuid:$HOST \
		--nr-io-queues 1 >/dev/null
	basename "$(dirname "$(grep -lx "traddr=$1" /sys/class/nvme/*/address)")"
}

# namespace ID: prints its node. Linux numbers them in the order in which it finds them.
namespace() {
	local subsystem id
	subsystem=$(dirname "$(grep -lx $NQN /sys/class/nvme-subsystem/*/subsysnqn)")
	id=$(grep -lsx "$1" "$subsystem"/nvme*n*/nsid) || return 1
	ls "/dev/$(basename "${id%/nsid}")"
}

# report FIELD: prints a field of the reservation report.
report() { nvme resv-report "$NAMESPACE" --eds --numd 255 -o json | jq ".$1"; }

modprobe -a nvme-loop dm-multipath dm-round-robin
mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
mkdir $SUBSYSTEM $SUBSYSTEM/namespaces/{1,2}
echo 1 >$SUBSYSTEM/attr_allow_any_host
echo /dev/vda >$SUBSYSTEM/namespaces/1/device_path
echo /dev/vdb >$SUBSYSTEM/namespaces/2/device_path
echo 1 | tee $SUBSYSTEM/namespaces/{1/resv_enable,1/enable,2/enable} >/dev/null
for port in 91 92; do
	mkdir $PORTS/$port
	echo loop >$PORTS/$port/addr_trtype
	echo $port >$PORTS/$port/addr_traddr
	ln -s $SUBSYSTEM $PORTS/$port/subsystems/
done
trap remove_target EXIT
port=91
controller=$(connect $port)
eventually namespace 1 >/dev/null
NAMESPACE=$(namespace 1)

has_path() { grep -qsx 1 "/sys/class/nvme/$1"/nvme*n*/nsid; }

for DISK in "$NAMESPACE" /dev/mapper/disk; do
	[ "$DISK" = "$NAMESPACE" ] ||
		map_disk "0 $(blockdev --getsz /dev/vda) multipath 2 queue_mode bio 0 1 1 round-robin 0 1 1 $NAMESPACE 1"
	mirrored reservations=require
	write 20
	old=$controller port=$((91 + 92 - port))
	controller=$(connect $port)
	eventually has_path "$controller"
	nvme disconnect -d "$old" >/dev/null
	mapped log "$LOG_STORE" failing
	eventually is state = mirror-degraded
	write 20
	testkit verify /dev/vda journal
	assert "$(report rtype) $(report regctl)" = '1 1'
	mapped log "$LOG_STORE" healthy
	eventually is state = ok
	remove
	assert "$(report rtype)" = 0
done

# The second namespace has no reservations, and says so.
eventually namespace 2 >/dev/null
DISK=$(namespace 2)
refuses EOPNOTSUPP reservations=require
mirrored
assert "$(get fencing)" = none
