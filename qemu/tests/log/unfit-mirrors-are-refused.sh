# shellcheck shell=bash
# rcachectl refuses this machine's own RAM as a mirror, and sysfs accepts it with a warning. A mirror or tier
# device cannot be stacked on its own cache.
. "$TESTS/rcachectl/lib/ctl.sh"

modprobe brd rd_nr=1 rd_size=16384
complains "this machine's RAM" create /dev/vda --size 4M --mirror /dev/ram0
create backing=/dev/vda size=4M
complains "this machine's RAM" mirror attach rcache0 /dev/ram0
put mirror /dev/ram0
dmesg | grep 'a flush protects nothing'
put mirror none

dmsetup create above --table "0 40960 linear /dev/rcache0 40960"
for file in mirror tier_add; do refused EINVAL /sys/block/rcache0/rcache/$file /dev/mapper/above; done
