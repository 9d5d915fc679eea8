# shellcheck shell=bash
# After a crash, create refuses the log until recover= says what to do with it. Only recover=force replays a
# log on another disk.
. "$TESTS/mirror/lib/local.sh"

# A former mirror that has been put to another use is not overwritten.
mirrored
remove
random_file other 4K
write_at $LOG $((512 * KiB)) other
refuses EEXIST
holds $LOG $((512 * KiB)) other
dd if=/dev/zero of=$LOG bs=1M count=1 oflag=direct status=none

mirrored
write 100 16 write=80,zero=10,discard=10
# A long stream bypasses the cache, over sectors that have older records.
put sequential_cutoff 4K
write 10 512
assert "$(counter bypassed)" -gt 0
put sequential_cutoff 0
write
crash
must_fail testkit verify /dev/vda journal
cp log.img crashed.img

refuses EUCLEAN
refused EMEDIUMTYPE $CONTROL/create "backing=/dev/vdb size=4M mirror=$LOG recover=1"
refused EMEDIUMTYPE $CONTROL/create "backing=/dev/vde size=4M mirror=$LOG recover=force"
create backing=/dev/vdb size=4M
refused EMEDIUMTYPE /sys/block/rcache0/rcache/mirror $LOG
remove
cmp log.img crashed.img

# A replay that gets only part of the way can be run again.
dmsetup reload disk <<END
0 8192 linear /dev/vda 0
8192 $(($(blockdev --getsz /dev/vda) - 8192)) error
END
dmsetup resume disk
written=$(disk_stat /dev/vda writes)
refuses EIO recover=1
assert "$(disk_stat /dev/vda writes)" -gt "$written"
mapped disk /dev/vda healthy
refuses EUCLEAN
mirrored recover=1
testkit verify /dev/vda journal

# A log that has been replayed is not replayed again over newer writes.
put mirror none
write
remove
mirrored recover=1
testkit verify /dev/vda journal

cp journal before
write
crash
mirrored recover=discard
must_fail testkit verify /dev/vda journal
testkit verify /dev/vda before

write
crash
create backing=/dev/vdb size=4M mirror=$LOG recover=force
tail -n 100 journal >last
testkit verify /dev/vdb last
