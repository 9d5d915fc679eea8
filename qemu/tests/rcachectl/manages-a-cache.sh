# shellcheck shell=bash
# A cache's life through rcachectl, from loading the module to removal.
. "$TESTS/rcachectl/lib/ctl.sh"

rmmod rcache
rcachectl create /dev/disk/by-id/virtio-disk-a --size 5% --mode WriteBack --set dirty_expire_ms=3600000
assert "$(get size)" = $((($(meminfo MemTotal) / 20 >> 10) * MiB))
says '["/dev/vda","writeback",3600000]' '.[0] | [.backing, .mode, .settings.dirty_expire_ms]' list
complains 'already cached' create /dev/vda --size 8M
complains 'free -h' create /dev/vdb --size 1T

echo "A setting that the module refuses leaves no cache behind"
must_fail rcachectl create /dev/vdb --size 8M --set dirty_high=500
assert ! -e /dev/rcache1

echo "The module takes back every setting that rcachectl lists"
mapfile -t settings < <(rcachectl set rcache0 | sed -E 's/ +/=/')
rcachectl set rcache0 "${settings[@]}" size=16m policy=LRU
assert "$(get size) $(get policy)" = "$((16 * MiB)) lru"

count_exactly
random_file data 1M
hold
write_at /dev/rcache0 0 data
says 256 .stats.dirty_pages status rcache0
rcachectl metrics | grep -x 'rcache_dirty_bytes{device="rcache0"} 1048576'
rcachectl flush
holds /dev/vda 0 data
let_go

echo "top sees the reads of its interval"
while :; do read_at /dev/rcache0 0 1M 64K >/dev/null; done &
is_reading() { rcachectl top -n 1 -d 0.3 --json | jq -e '.[0] | .read_iops > 0 and .read_hit_ratio == 1'; }
eventually is_reading
kill $!

echo "Other tools know the device"
assert "$(lsblk -nrs -o NAME /dev/rcache0 | xargs)" = "rcache0 vda"
assert "$(iostat -o JSON rcache0 | jq '.sysstat.hosts[0].statistics[0].disk[0].kB_read')" -ge 1024
pvcreate --devices /dev/rcache0 -y /dev/rcache0
wipefs -qa /dev/rcache0

echo 'start=2048,size=16384' | sfdisk -q /dev/rcache0
mkfs.ext4 -q /dev/rcache0p1
mount --mkdir /dev/rcache0p1 /mnt/fs
cp data /mnt/fs/
complains '/dev/rcache0p1 is mounted on /mnt/fs' remove rcache0
umount /mnt/fs
rcachectl remove /dev/vda
mount /dev/vda1 /mnt/fs
cmp data /mnt/fs/data
complains '/dev/vda1 is mounted on /mnt/fs' create /dev/vda --size 8M
