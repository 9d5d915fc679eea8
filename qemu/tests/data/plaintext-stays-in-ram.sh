# shellcheck shell=bash
# Over dm-crypt, plaintext never reaches an unencrypted tier device or mirror, and the cache drops its pages
# while the disk is locked. Removing a cache erases its tier devices and its mirror.
. "$TESTS/lib/guest.sh"

KEY=$(printf %064x 7)
# encrypt NAME DEVICE [OPTION]...
encrypt() { dmsetup create "$1" "${@:3}" --table "0 65536 crypt aes-cbc-plain64 $KEY 0 $2 0 1 allow_discards"; }
# secrets DEVICE: prints how many lines of plaintext the device holds, or nothing if it cannot be read.
secrets() {
	local count
	count=$(read_at "$1" 0 32M 4M | { grep -ac SECRET || true; }) && echo "$count"
}
yes SECRET | head -c 3M >data || true

encrypt secret /dev/vda
create_plain backing=/dev/mapper/secret size=4M
must_fail rcachectl tier add rcache0 /dev/vdb 2>message
grep 'in the clear' message
must_fail rcachectl mirror attach rcache0 /dev/vdb
encrypt member /dev/vdb
dd if=/dev/zero of=/dev/mapper/member bs=1M count=1 oflag=direct status=none
rcachectl tier add rcache0 /dev/mapper/member

echo "A locked disk"
write_at /dev/rcache0 0 data 1M
put pin '0 1M'
echo 3 >/proc/sys/vm/drop_caches
assert "$(counter cached_pages)" -ge 256
dmsetup suspend secret
echo 3 >/proc/sys/vm/drop_caches
eventually is stats/cached_pages = 0
dmsetup resume secret
eventually is stats/cached_pages = 256
remove

echo "A stored configuration replays its log, and goes on without it"
create_plain backing=/dev/mapper/secret size=4M mode=writeback mirror=/dev/vdc
write_at /dev/rcache0 8M data 1M
read_at /dev/vdc 0 8M 4M >log
put flush 1
remove
assert "$(secrets /dev/vdc)" = 0
dd if=/dev/zero of=/dev/mapper/secret bs=1M seek=8 count=3 oflag=direct status=none
write_at /dev/vdc 0 log 4M
printf '[rcache0]\nbacking = "/dev/mapper/secret"\nsize = "4M"\nmirror = "/dev/vdc"\ntiers = "/dev/vdd"\n' >rcache.toml
rcachectl start --config rcache.toml
assert "$(get mirror)$(get tiers) $(secrets /dev/vdc)" = "none 0"
holds /dev/rcache0 8M data
remove

echo "The module knows the devices of cryptsetup"
dmsetup rename secret --setuuid CRYPT-LUKS2-0-secret
create_plain backing=/dev/mapper/secret size=4M
refused EINVAL /sys/block/rcache0/rcache/tier_add /dev/vdd
refused EINVAL /sys/block/rcache0/rcache/mirror /dev/vdd
remove

echo "A tier is erased, unless the removal is forced"
write_at /dev/vdg 0 data 1M
for how in '' force; do
	create_plain backing=/dev/vdg size=1M
	put tier_admit all
	put tier_cutoff 1G
	put tier_add /dev/vdd
	read_at /dev/rcache0 0 3M 64K >/dev/null
	has_secrets() { [ "$(secrets /dev/vdd)" -gt 0 ]; }
	eventually has_secrets
	echo "rcache0 $how" >$CONTROL/remove
	if [ "$how" ]; then has_secrets; else assert "$(secrets /dev/vdd)" = 0; fi
done
