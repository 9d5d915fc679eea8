# shellcheck shell=bash
# Two nodes reach an iSCSI disk over two paths each, under multipathd. A paused
# owner is refused on both, and ten kills between path failures lose no write.
# needs: FULL
. "$TESTS/mirror/lib/kills.sh"
. "$TESTS/mirror/lib/lio.sh"

PACKAGES='open-iscsi multipath-tools'

# In the guests. A path is named by the last number of its portal's address.

serve_disk() {
	ip address add 10.0.0.11/24 dev eth0
	ip address add 10.0.0.12/24 dev eth0
	serve_iscsi 10.0.0.11 10.0.0.12
}

connect_disk() {
	start_initiator "node$NODE"
	# multipathd learns of disks from udev, but needs none of its rules.
	rm -f /usr/lib/udev/rules.d/*
	/usr/lib/systemd/systemd-udevd --daemon 2>/dev/null
	printf '%s\n' 'defaults {' 'find_multipaths no' 'polling_interval 2' 'max_polling_interval 4' '}' \
		'blacklist {' 'devnode "!^sd"' '}' \
		'overrides {' 'uid_attribute ""' 'path_grouping_policy multibus' 'path_selector "round-robin 0"' \
		'no_path_retry queue' 'detect_prio no' 'prio const' 'detect_checker no' 'path_checker tur' '}' \
		>/etc/multipath.conf
	log_in 10.0.0.11
	log_in 10.0.0.12
	udevadm settle
	multipathd -d >/tmp/multipathd.log 2>&1 &
	eventually has_paths 2
	DISK=/dev/mapper/$(dmsetup ls --target multipath | cut -f 1)
	eventually test -b "$DISK"
}

# has_paths COUNT: whether the device mapper uses COUNT paths.
has_paths() { [ "$(dmsetup status --target multipath | grep -oE '[0-9]+:[0-9]+ A ' | wc -l)" = "$1" ]; }

# cut_path PATH: its packets vanish, and it fails when the initiator notices.
cut_path() {
	ip route add blackhole "10.0.0.$1"
	eventually has_paths 1
}

mend_paths() {
	ip route flush type blackhole
	eventually has_paths 2
}

# Detaching and attaching the mirror changes the key twice.
change_key() {
	rcachectl mirror detach rcache0
	mirror_to "$1"
}

writes_on_no_path() {
	must_fail can_write "$(path_to 10.0.0.11)"
	must_fail can_write "$(path_to 10.0.0.12)"
	read_at "$(path_to 10.0.0.11)" 0 4096 >/dev/null
	read_at "$(path_to 10.0.0.12)" 0 4096 >/dev/null
}

# On the host

start_node() {
	boot "$1" --packages "$PACKAGES" --cpus 1 --timeout 0
	order "$1" connect_disk
	order "$1" serve_log
}

# The owner may have taken over with a dead path, which now returns unregistered.
before_kill() {
	local path=$((11 + $1 % 2))
	on "$owner" mend_paths
	case $(($1 % 3)) in
	0) on "$owner" cut_path $path ;;
	1) on "$partner" cut_path $path ;;
	2) on "$owner" "cut_path $path; change_key $partner; put mirror_sync $sync; mend_paths" ;;
	esac
	writes_advance
}

owner=3 partner=2
truncate -s ${DISK_MIB}M disk.img
boot 1 --disk disk.img --cpus 1 --timeout 0
order 1 serve_disk
start_node $owner
start_node $partner
finish 1
finish $partner
on $owner "own $partner; get fencing | grep ^reservation"
on $partner writes_on_no_path

# The owner is paused with dirty data, and with a path that missed a change of key.
on $owner "cut_path 11; change_key $partner; put dirty_expire_ms 3600000; write journal; lacks_writes journal"
monitor $owner stop
on $partner 'take_over; verify /dev/rcache0 journal; write journal 400'
monitor $owner cont
on $owner 'mend_paths; must_fail eval "echo 1 >/sys/block/rcache0/rcache/flush"; eventually is state = fenced'
on $owner 'writes_on_no_path; rcachectl remove --force rcache0; writes_on_no_path'
swap_roles
# shellcheck disable=SC2016 # The guest expands it.
on "$owner" 'verify $DISK journal; serve_log; mirror_to' "$partner"
rm journal

kill_owners 10
