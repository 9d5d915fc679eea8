# shellcheck shell=bash
# As local.sh, with a SCSI disk that has the three paths $A, $B and $C. The
# test puts some of them under $DISK with `use_paths`.
#
# Removing a LUN can oops the kernel's target, so the disk stays for the next
# test. These tests therefore have an `options:` line that no other test shares.
OWN_DISK=1
. "$TESTS/mirror/lib/local.sh"
. "$TESTS/mirror/lib/lio.sh"

declare -A ports=()

# add_path VARIABLE
add_path() {
	local port pattern
	port=$(lio "loopback/naa.500140500000000${#ports[@]}/tpgt_1")
	if [ ! -e "$port" ]; then
		mkdir -p "$port/lun/lun_0"
		echo -n "naa.500140510000000${#ports[@]}" >"$port/nexus"
		ln -s "$(lio core/iblock_0/disk)" "$port/lun/lun_0/disk"
	fi
	echo online >"$port/transport_status"
	pattern="/sys/class/scsi_device/$(<"$port/address"):0/device/block/sd*"
	eventually compgen -G "$pattern" >/dev/null
	printf -v "$1" /dev/%s "$(basename "$(compgen -G "$pattern")")"
	eventually test -b "${!1}"
	ports[${!1}]=$port
}

# use_paths GROUP...: see `multipath_table`.
use_paths() { map_disk "$(multipath_table "$@")"; }

cut_path() { echo offline >"${ports[$1]}/transport_status"; }

mend_path() {
	echo online >"${ports[$1]}/transport_status"
	dmsetup message disk 0 "reinstate_path $1"
}

# Ends the cache as a crash would.
crash() {
	local table
	table=$(dmsetup table disk)
	map_disk "0 $(blockdev --getsz /dev/vda) error"
	mapped log "$LOG_STORE" failing
	echo 'rcache0 force' >$CONTROL/remove
	map_disk "$table"
	mapped log "$LOG_STORE" healthy
}

modprobe -a tcm_loop dm-multipath dm-round-robin
[ -e "$(lio core/iblock_0/disk)" ] || make_unit
# shellcheck disable=SC2034 # For the tests.
A='' B='' C=''
add_path A
add_path B
add_path C
blkpr --command register --key 1 --flag ignore-key "$A"
blkpr --command clear --key 1 "$A"
