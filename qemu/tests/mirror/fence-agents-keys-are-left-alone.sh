# shellcheck shell=bash
# fence_scsi and fence_mpath register a key for each node, and reserve the disk. rcache works on such a disk
# with reservations=off. Otherwise it refuses the disk, and suggests that option.
# options: --env TARGET=loopback
. "$TESTS/mirror/lib/multipath.sh"

state() { cat "$(lio core/iblock_0/disk/pr)"/res_{holder,pr_type,pr_registered_i_pts}; }

always_refuses() {
	local before recover
	before=$(state)
	for recover in 0 1 force discard; do
		refuses EBUSY recover=$recover
		grep -q "not rcache's.*reservations=off" $CONTROL/last_error
		must_fail grep discard $CONTROL/last_error
	done
	assert "$(state)" = "$before"
}

# $C stands for the other node.
use_paths "$A $B"
blkpr --command register --key 0x4a0e0000 "$A"
blkpr --command register --key 0x4a0e0000 "$B"
blkpr --command register --key 0x4a0e0001 "$C"
always_refuses
blkpr --command reserve --key 0x4a0e0001 --type write-exclusive-reg-only "$C"
agents=$(state)
# rcachectl reads the key by itself, and on some kernels has to ask the disk.
must_fail rcachectl takeover $DISK --size 16M --log $LOG 2>complaint
grep 'reserved with the key 0x4a0e0001' complaint

mirrored reservations=off
assert "$(get fencing)" = none
write
crash
always_refuses
mirrored reservations=off recover=1
testkit verify /dev/vda journal
remove

# A cache without a mirror takes no reservation.
create backing=$DISK size=4M
write
remove
assert "$(state)" = "$agents"
