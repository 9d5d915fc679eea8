# shellcheck shell=bash
# A persistent member is warm after an orderly stop. It starts empty once a file
# system on the disk has been mounted, in a partition or a logical volume too.
. "$TESTS/stack/lib/stack.sh"
. "$TESTS/tier/lib/tier.sh"

MEMBER=/dev/mapper/member
new_member member 16
cat >rcache.toml <<END
[rcache0]
backing = "$BACKING"
size = "2M"
prefetch = "off"
tiers = "$MEMBER"
persistent = true
tier_cutoff = "off"
tier_deadline_ms = $PATIENT_MS
END

# The member has joined by the time that the device appears.
start() {
	rcachectl start --config rcache.toml --only device
	count_exactly
	assert "$(media_column life)" = persistent
}
stop() { rcachectl stop --config rcache.toml; }
# What is read lies far from all volumes, so no sample of it shows their use.
warm_up() {
	start
	for _ in 1 2; do shuffle 900m 4; done
	stop
}
# restarts warm|cold
restarts() {
	local found=cold
	start
	[ "$(media_column restored)" = 0 ] || found=warm
	assert $found = "$1"
	# Flash admits by a history that forgets a few pages.
	[ "$1" = cold ] || assert "$(disk_pages shuffle 900m 4)" -le 51
	for _ in 1 2; do shuffle 900m 4; done
	stop
}
# This changes nothing but the superblock, as a write within a file would.
use() {
	mount "$1" /mnt/used
	umount /mnt/used
}
mkdir -p /mnt/used
stamp $BACKING 900m 4

echo "A save of format 2"
read_at $BACKING 0 1M 1M | tr '\0' a >letters
write_at $BACKING 100M letters 1M
xz -dc "$TESTS/tier/lib/saved-2.img.xz" >saved
write_at $MEMBER 0 saved 1M
start
assert "$(media_column restored)" = 16
read_at /dev/rcache0 100M 64K 4K | cmp -n 64K - letters
assert "$(counter tier_hits)" = 16
stop

echo "A logical partition"
printf 'label: dos\nsize=8M\ntype=5,size=400M\n%s5: size=8M\n%s6: size=320M\n' $BACKING $BACKING | sfdisk -q $BACKING
make_filesystem xfs ${BACKING}6
use ${BACKING}6
warm_up
restarts warm
blockdev --rereadpt $BACKING
mount ${BACKING}6 /mnt/used
touch /mnt/used
umount /mnt/used
restarts cold

echo "A logical volume in a GPT partition"
printf 'label: gpt\nsize=8M\nsize=200M\n' | sfdisk -q --wipe always --wipe-partitions always $BACKING 2>/dev/null
vgcreate -qq -y warm ${BACKING}2
for name in first second; do lvcreate -qq -y -Zn -Wn -L 20M -n $name warm 2>/dev/null; done
make_filesystem ext4 /dev/warm/second
use /dev/warm/second
vgchange -qq -an warm
warm_up
restarts warm
blockdev --rereadpt $BACKING
vgchange -qq -ay warm
use /dev/warm/second
vgchange -qq -an warm
restarts cold

echo "A write before the member has joined"
create_plain backing=$BACKING size=2M
stamp /dev/rcache0 800m 1
rcachectl tier add rcache0 $MEMBER --persistent | grep 'starts empty'
remove

echo "A raw write that only the sample shows"
warm_up
random_file other 1M
write_at $BACKING 901M other 1M
start
assert "$(media_column restored)" = 0
read_at /dev/rcache0 901M 1M 4K | cmp - other
