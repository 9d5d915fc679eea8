# shellcheck shell=bash
# A device is added to the tier only if it is blank or has a tier's header and nothing else. A refused device
# is not written to.
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

ADD=/sys/block/rcache0/rcache/tier_add
MEMBER=/dev/mapper/one

is_left_alone() {
	local writes
	sync $MEMBER
	writes=$(disk_stat /dev/vdb writes)
	refused EEXIST $ADD $MEMBER
	assert "$(disk_stat /dev/vdb writes)" = "$writes"
	blank $MEMBER
}

was_a_member() {
	put tier_add $MEMBER
	put tier_remove $MEMBER
}

create backing=/dev/vda size=1M
new_member one 15
mkfs.ext4 -q $MEMBER
is_left_alone
printf x | dd of=$MEMBER bs=1 seek=$((MiB - 1)) status=none
is_left_alone

# These two writes leave the start of the tier's header in place.
was_a_member
echo 'start=2048' | sfdisk -q --no-reread --no-tell-kernel --wipe never $MEMBER
is_left_alone
was_a_member
printf 'a superblock' | dd of=$MEMBER bs=64K seek=1 status=none
is_left_alone

# The header of format version 1, and that of an unknown one.
printf 'RCACHETR\3\0\0\0' >$MEMBER
is_left_alone
printf 'RCACHETR\1\0\0\0' >$MEMBER
put tier_add $MEMBER

refused EBUSY $ADD $MEMBER
refused EBUSY $ADD /dev/vda
refused EINVAL $ADD /dev/rcache0
refused EROFS $ADD /dev/vdf
refused ENOTBLK $ADD /dev/null
new_member tiny 0
refused ENOSPC $ADD /dev/mapper/tiny
put tier_add /dev/vde
assert "$(get tiers | wc -l)" = 2
