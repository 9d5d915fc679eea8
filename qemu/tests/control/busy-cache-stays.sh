# shellcheck shell=bash
# An open device is not removed, and the module is not unloaded under a cache.
. "$TESTS/lib/guest.sh"

random_file data 64K
create_plain backing=/dev/vda size=4M mode=writeback
echo ,8192 | sfdisk -q /dev/rcache0
write_at /dev/rcache0 8M data

for node in /dev/rcache0 /dev/rcache0p1; do
	exec 3<$node
	for request in rcache0 "rcache0 force"; do
		refused EBUSY "$CONTROL/remove" "$request"
		grep -E 'open|in use' "$CONTROL/last_error"
	done
	exec 3<&-
done

must_fail rmmod rcache 2>complaint
grep 'in use' complaint
holds /dev/rcache0 8M data
remove
refused ENODEV "$CONTROL/remove" rcache0
rmmod rcache
assert ! -e "$CONTROL"
holds /dev/vda 8M data
