# shellcheck shell=bash
# rcachectl verify lists exactly those clean cached ranges that differ on the disk or cannot be read from it.
# It works while the cache is in use.
. "$TESTS/stack/lib/stack.sh"
. "$TESTS/rcachectl/lib/ctl.sh"

# found FILTER: runs a verification that must fail, and applies a jq filter to its report.
found() { { must_fail rcachectl verify rcache0 --json 2>/dev/null; } | jq -c "$1"; }

random_file data 2M
random_file sector 512
random_file page 4K
write_at /dev/vda 0 data
dmsetup create disk --table "0 65536 linear /dev/vda 0"
create_plain backing=/dev/mapper/disk size=16M mode=writeback
hold
holds /dev/rcache0 0 data

echo "Dirty pages and pages that are not cached are left out"
write_at /dev/rcache0 1M page
write_at /dev/vda 8M page
says "$((2 * MiB - 4 * KiB)) [] []" '"\(.compared_bytes) \(.differing) \(.unreadable)"' verify rcache0
rcachectl verify rcache0 | grep 'all the same'

echo "Writes behind the cache's back"
write_at /dev/vda 1536 sector
write_at /dev/vda 252K page
write_at /dev/vda 256K page
assert "$(found .differing)" = '[{"offset":1536,"length":512},{"offset":258048,"length":8192}]'
complains '1536 +512 +differs.*flush --drop' verify rcache0
put verify "0 4K"
assert "$(get verify | xargs)" = "compared 4096 differs 1536 512"
read_at /dev/rcache0 0 1M | cmp -n 1M - data

echo "More ranges than one read of sysfs holds"
fio --name=rot --filename=/dev/vda --direct=1 --rw=write:512 --bs=512 --offset=512K --size=200K \
	--number_ios=200 --output=/dev/null
assert "$(found '.differing | length')" = 202

echo "Sectors that cannot be read"
printf '%s\n' '0 3072 linear /dev/vda 0' '3072 8 error' '3080 62456 linear /dev/vda 3080' | dmsetup reload disk
dmsetup resume --nolockfs disk
assert "$(found .unreadable)" = '[{"offset":1572864,"length":4096}]'
table disk "0 65536 linear /dev/vda 0"

echo "Under load, after a drop"
rcachectl flush --drop rcache0
blkdiscard -qfz -l 16M /dev/rcache0 2>/dev/null
put dirty_expire_ms 20
start_load /dev/rcache0 journal --span 4 --largest 32
for _ in $(seq "$(scaled 3 30)"); do
	rcachectl verify rcache0 >/dev/null
	load_advances
done
stop_loads
