# shellcheck shell=bash
# The nodes a and b of a cluster, both in one guest, with the real resource agent.
#
# A node calls its own export 0.0.0.0:PORT and its partner's 127.0.0.1:PORT, so
# rcachectl takes only one of them for this machine's. The disk is /dev/shared
# while a node is connected to it.
. "$TESTS/rcachectl/lib/ctl.sh"

declare -A PORT=([a]=4420 [b]=4421) OTHER=([a]=b [b]=a)
NVMET=/sys/kernel/config/nvmet
DISK_NQN=nqn.2026-01.test:agent
export OCF_RESKEY_backing=/dev/shared OCF_RESKEY_size=8M OCF_RESKEY_stonith=true OCF_RESKEY_CRM_meta_interval=10000
# Dirty data stays dirty, and a busy host does not look like a lost mirror.
export OCF_RESKEY_settings='dirty_expire_ms=3600000 mirror_timeout_ms=60000'
# Whether the disk has persistent reservations.
reservations=''

own() { echo "0.0.0.0:${PORT[$1]}"; }
partner_of() { echo "127.0.0.1:${PORT[${OTHER[$1]}]}"; }
history_of() { echo "/var/lib/rcache/export-tcp-0.0.0.0:${PORT[$1]}.json"; }
subsystem_of() { compgen -G "$NVMET/subsystems/*:${PORT[$1]}"; }
is_up() { subsystem_of "$1" >/dev/null; }
port_of() { dirname "$(grep -lx "${PORT[$1]}" $NVMET/ports/*/addr_trsvcid)"; }

# The disk

serve_disk() {
	local namespace=$NVMET/subsystems/$DISK_NQN/namespaces/1
	mkdir $NVMET/subsystems/$DISK_NQN $namespace $NVMET/ports/99
	echo 1 >$NVMET/subsystems/$DISK_NQN/attr_allow_any_host
	echo /dev/vda >$namespace/device_path
	echo 1 >$namespace/resv_enable
	echo 1 >$namespace/enable
	echo loop >$NVMET/ports/99/addr_trtype
	ln -s $NVMET/subsystems/$DISK_NQN $NVMET/ports/99/subsystems/
}

# The names with a "c" are those of paths, which have no node.
link_nvme_disk() {
	local name
	name=$(grep -lsx $DISK_NQN /sys/block/nvme*/device/subsysnqn | cut -d/ -f4 | grep -v c) || return 1
	[ -b "/dev/$name" ] && ln -s "/dev/$name" /dev/shared
}

# connect_disk NODE: as a host of its own, so that a reservation shuts the other out.
connect_disk() {
	local id=00000000-0000-4000-8000-00000000000$1
	disconnect_disk
	if [ -n "$reservations" ]; then
		echo "transport=loop,nqn=$DISK_NQN,hostid=$id,hostnqn=nqn.2014-08.org.nvmexpress:uuid:$id" >/dev/nvme-fabrics
		eventually link_nvme_disk
	else
		mapped shared /dev/vda healthy
		ln -s "$(compgen -G '/dev/dm-*')" /dev/shared
	fi
}

disconnect_disk() {
	[ -L /dev/shared ] || return 0
	rm /dev/shared
	if [ -n "$reservations" ]; then nvme disconnect -n $DISK_NQN >/dev/null; else mapped shared /dev/vda failing; fi
}

# The nodes

boot() { is_up "$1" || rcachectl serve-memory --listen "$(own "$1")" --size 9M --allow-any-host >/dev/null; }
shut_down() { rcachectl serve-memory --listen "$(own "$1")" --stop; }

# crash NODE: its RAM is gone, and nothing more reaches the shared disk or its own.
crash() {
	local history
	history=$(history_of "$1")
	if [ "${owner:-}" = "$1" ] && [ -e /dev/rcache0 ]; then
		disconnect_disk
		rcachectl remove --force rcache0
	fi
	is_up "$1" || return 0
	[ ! -e "$history" ] || cp "$history" history
	rcachectl serve-memory --listen "$(own "$1")" --stop --force
	if [ -e history ]; then mv history "$history"; else rm "$history"; fi
}

# Nobody can reach the node's export, which keeps its contents.
cut_off() { rm "$(port_of "$1")"/subsystems/*; }

# Boots the node, or mends its link.
bring_back() {
	boot "$1"
	compgen -G "$(port_of "$1")/subsystems/*" >/dev/null || ln -s "$(subsystem_of "$1")" "$(port_of "$1")/subsystems/"
}

# Two nodes that have never had the disk.
new_cluster() {
	end_cluster
	boot a
	boot b
	if [ -n "$reservations" ]; then
		modprobe nvme-loop
		serve_disk
	fi
}

end_cluster() {
	crash a
	crash b
	disconnect_disk
	rm -rf /var/lib/rcache
	if [ -d $NVMET/ports/99 ]; then
		rm $NVMET/ports/99/subsystems/*
		rmdir $NVMET/ports/99 $NVMET/subsystems/$DISK_NQN{/namespaces/1,}
	fi
}

# The agent

# agent NODE ACTION [STATUS]: it must end with STATUS, or 0. What it says is in $said.
agent() {
	local status=0
	if [ "$2" = start ] && [ ! -e /dev/rcache0 ]; then
		connect_disk "$1"
		owner=$1
	fi
	said=$(OCF_RESKEY_exports="$(own "$1") $(partner_of "$1")" ocf-agent "$2" 2>&1) || status=$?
	[ $status = "${3:-0}" ] || fail "$2 on $1 ended with $status: $said"
}

# gives_reason PATTERN: what the agent has told the cluster.
gives_reason() { grep -Eq "^ocf-exit-reason:.*($1)" <<<"$said" || fail "no reason like '$1' in: $said"; }

# refuses NODE PATTERN: a start must fail and leave no cache. Its hint must say what going on costs.
refuses() {
	agent "$1" start 1
	gives_reason "$2"
	[[ $said == *$'\nhint: '*loses* ]] || fail "no warning in: $said"
	assert ! -e /dev/rcache0
	refused_command=${said##*The command was: }
	# As Pacemaker does.
	agent "$1" stop
}

# overrule OPTION...: runs the command of the refused start again, as an operator would.
overrule() { $refused_command "$@"; }

# The data

# Overwrites the same blocks with new data, and has that acknowledged as durable.
write_newest() {
	random_file newest 64K
	dd if=newest of=/dev/rcache0 bs=64K oflag=direct conv=fsync status=none
}

has_newest() { holds /dev/rcache0 0 newest; }

# write_dirty NODE: starts the cache there, and writes data that the disk lacks.
write_dirty() {
	agent "$1" start
	assert "$(get mode) $(get mirror_state)" = "writeback active"
	count_exactly
	write_newest
	must_fail holds /dev/vda 0 newest >/dev/null
}

# outlives_a_move NODE: new data must not be undone by what the other node brings back.
outlives_a_move() {
	local other=${OTHER[$1]}
	write_newest
	bring_back "$other"
	agent "$1" stop
	agent "$other" start
	has_newest
	assert "$(get mirror_state)" = active
	agent "$other" stop
}
