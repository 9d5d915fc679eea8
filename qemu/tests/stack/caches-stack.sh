# shellcheck shell=bash
# A cache can be stacked on another. The lower cache cannot be removed meanwhile, nor use the upper one as a
# tier device.
. "$TESTS/lib/guest.sh"

random_file data 256K
create_plain backing=/dev/vda size=4M mode=writeback
create backing=/dev/rcache0 size=2M mode=writeback
assert -e /sys/block/rcache0/holders/rcache1
refused EBUSY "$CONTROL/remove" rcache0
refused EINVAL /sys/block/rcache0/rcache/tier_add /dev/rcache1

echo "A flush passes through both"
hold 1
write_at /dev/rcache1 8M data
must_fail holds /dev/vda 8M data
sync /dev/rcache1
holds /dev/vda 8M data

testkit exercise /dev/rcache1 journal --span 8 --requests "$(scaled 300 5000)"
remove 1
remove
testkit verify /dev/vda journal
