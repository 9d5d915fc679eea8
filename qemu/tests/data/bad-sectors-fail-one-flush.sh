# shellcheck shell=bash
# Dirty sectors that the disk keeps rejecting fail only the first flush that covers them. bad_sectors lists
# them, and they are written back once the disk is repaired.
. "$TESTS/lib/guest.sh"

random_file data 1M
dmsetup create worn --table "0 131072 linear /dev/vda 0"
create_plain backing=/dev/mapper/worn size=16M mode=writeback
printf '%s\n' '0 800 linear /dev/vda 0' '800 16 error' '816 130256 linear /dev/vda 816' | dmsetup reload worn
dmsetup resume --nolockfs worn
hold
for round in 1 2; do
	write_at /dev/rcache0 0 data
	must_fail sync /dev/rcache0
	sync /dev/rcache0
	write_at /dev/rcache0 ${round}M data
	sync /dev/rcache0
	holds /dev/vda ${round}M data
done
echo "A write beside them fails nothing, and one to them alone fails one flush"
dd if=data of=bad bs=4k skip=100 count=1 status=none
dd if=data of=beside bs=4k skip=102 count=1 status=none
write_at /dev/rcache0 408K beside
sync /dev/rcache0
write_at /dev/rcache0 400K bad
must_fail sync /dev/rcache0
sync /dev/rcache0
assert "$(get state) $(get bad_sectors) $(counter dirty_pages)" = "destage-failing 409600 8192 2"
rcachectl status rcache0 | grep 'Bad sectors.*800 to 815'
dmesg | grep 'bad sectors: 8192 bytes at 409600'
holds /dev/rcache0 0 data
refused EIO /sys/block/rcache0/rcache/flush 1

table worn "0 131072 linear /dev/vda 0"
put flush 1
assert "$(get state)$(get bad_sectors)" = ok
holds /dev/vda 0 data
