# shellcheck shell=bash
# Two nodes on one disk, each of which can serve the other's mirror. A node is
# named by the last number of its address, and runs what `on` sends it.
. "$TESTS/lib/host.sh"

DISK_MIB=80
# The start of the disk is for testkit, and the rest for ext4.
RAW_MIB=8
SHARED_NQN=nqn.2026-01.test:shared
# Seconds. The connection of a paused node must not expire.
KEEP_ALIVE=600

# In the guests

obey() {
	local line count=0
	nvme gen-hostnqn >/etc/nvme/hostnqn
	sed 's/.*uuid://' /etc/nvme/hostnqn >/etc/nvme/hostid
	eventually compgen -G '/dev/vport*p1' >/dev/null
	exec 9<"$(compgen -G '/dev/vport*p1')"
	while read -ru 9 line; do
		eval "$line"
		echo "@done $((++count))"
	done
}

# Serves /dev/vda with persistent reservations.
serve_disk() {
	local subsystem=/sys/kernel/config/nvmet/subsystems/$SHARED_NQN port=/sys/kernel/config/nvmet/ports/1
	modprobe nvmet-tcp
	mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
	mkdir "$subsystem" "$subsystem/namespaces/1" $port
	echo 1 >"$subsystem/attr_allow_any_host"
	echo /dev/vda >"$subsystem/namespaces/1/device_path"
	echo 1 >"$subsystem/namespaces/1/resv_enable"
	echo 1 >"$subsystem/namespaces/1/enable"
	echo ipv4 >$port/addr_adrfam
	echo tcp >$port/addr_trtype
	echo 10.0.0.1 >$port/addr_traddr
	echo 4420 >$port/addr_trsvcid
	ln -s "$subsystem" $port/subsystems/
}

connect_disk() {
	modprobe nvme-tcp
	nvme connect -t tcp -a 10.0.0.1 -n "$SHARED_NQN" --keep-alive-tmo "$KEEP_ALIVE" --nr-io-queues 1 >/dev/null
	DISK=/dev/nvme0n1
	eventually test -b $DISK
}

add_soft_roce() {
	modprobe rdma_rxe
	rdma link add rxe0 type rxe netdev eth0
}

address_of() { echo "${TRANSPORT:+$TRANSPORT://}10.0.0.$1"; }

# The smallest log, so that every test goes round it.
serve_log() { rcachectl serve-memory --size 9M --listen "$(address_of "${NODE:?}")" --allow-any-host; }

# mirror_to NODE
mirror_to() {
	rcachectl mirror attach rcache0 "$(address_of "$1")"
	put mode writeback
	# A busy host must not look like a lost mirror.
	put mirror_timeout_ms 60000
}

# own PARTNER
own() {
	rcachectl create "$DISK" --size 32M --mode writeback --mirror "$(address_of "$1")"
	put mirror_timeout_ms 60000
}

# take_over [OPTION]...
take_over() { rcachectl takeover "$DISK" --size 32M --log "$(address_of "${NODE:?}")" "$@"; }

# write JOURNAL [REQUESTS]: small writes, none of them flushed.
write() {
	testkit exercise /dev/rcache0 "/mnt/share/$1" --span "$RAW_MIB" --largest 16 --mix write=1 --requests "${2:-100}"
}

# verify DEVICE JOURNAL [OPTION]...
verify() { testkit verify "$1" "/mnt/share/$2" "${@:3}"; }

# keep_writing OPTION...: a load in the background. Only the host can read a
# shared file while it grows.
keep_writing() {
	testkit exercise /dev/rcache0 /mnt/share/journal --span "$RAW_MIB" "$@" &
	loads+=("$!:journal")
}

lacks_writes() { ! verify "$DISK" "$@" 2>/dev/null; }

# On the host

declare -A commands=()

# boot NODE [OPTION]...
boot() {
	local port
	rm -f "$1".port.{in,out}
	mkfifo "$1".port.{in,out}
	# A pipe forgets its contents once nobody has it open, and a failed boot is tried again.
	# shellcheck disable=SC2034 # It only has to stay open.
	exec {port}<>"$1.port.in"
	commands[$1]=0
	start_guest "$1" obey --link "$LINK,$1" --share "$WORK" --mem 512M --expect kill --env "NODE=$1" \
		--env "TRANSPORT=${TRANSPORT:-}" --env "RAW_MIB=$RAW_MIB" --env "SHARED_NQN=$SHARED_NQN" --env DISK=/dev/vda \
		--env "KEEP_ALIVE=$KEEP_ALIVE" \
		--qemu "-device virtio-serial-pci -chardev pipe,id=orders,path=$WORK/$1.port -device virtserialport,chardev=orders" \
		"${@:2}"
}

# order NODE COMMAND...: the node runs its orders one after the other, and ends if one fails.
order() {
	echo "[$SECONDS s] node $1: ${*:2}"
	echo "${*:2}" >"$1.port.in"
	commands[$1]=$((commands[$1] + 1))
}

finish() { await "$1" "^@done ${commands[$1]}\$"; }

# on NODE COMMAND...: an order, and the wait for it.
on() {
	order "$@"
	finish "$1"
}

# start_node NODE: boots a node as far as serving its log. `finish` waits for that.
start_node() {
	if [ -n "$reservations" ]; then
		boot "$1"
		order "$1" connect_disk
	else
		boot "$1" --disk disk.img,shared
	fi
	[ "${TRANSPORT:-}" != rdma ] || order "$1" add_soft_roce
	order "$1" serve_log
}

# start_pair [reservations]: sets $owner and $partner, and gives the first a
# cache. With reservations, node 1 serves the disk.
start_pair() {
	reservations=${1:-} owner=1 partner=2
	truncate -s ${DISK_MIB}M disk.img
	if [ -n "$reservations" ]; then
		owner=3
		boot 1 --disk disk.img --cpus 1
		on 1 serve_disk
	fi
	start_node $owner
	start_node $partner
	finish $partner
	on $owner own $partner
}

# Waits until the load of `keep_writing` has completed more writes.
writes_advance() {
	touch journal
	eventually has_lines journal $(($(wc -l <journal) + 20))
}

swap_roles() { read -r owner partner <<<"$partner $owner"; }

# A node whose peer has gone would take long to shut down.
stop_nodes() {
	local node
	for node in "${!guests[@]}"; do kill_guest "$node"; done
}
