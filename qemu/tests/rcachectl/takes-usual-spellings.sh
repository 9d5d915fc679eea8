# shellcheck shell=bash
# rcachectl accepts tags as in fstab, abbreviations and units, and passes their values to the module.
. "$TESTS/rcachectl/lib/ctl.sh"

mkfs.ext4 -q -L 'my data' /dev/vda
uuid=$(blkid -s UUID -o value /dev/vda)

echo "A cache is made by label, and saved by a lasting path in a new file"
rcachectl create 'LABEL=my data' --size 8M --mode wb --pool vms --save --config new/rcache.toml
assert "$(get backing) $(get mode)" = "/dev/vda writeback"
says /dev/disk/by-id/virtio-disk-a '.[0].source' check --config new/rcache.toml

echo "A later member of the pool is saved with the pool's size"
rcachectl create /dev/vdb --size 16M --pool vms --save --config new/rcache.toml
says '["pool=vms","size=8M"]' '.[1].settings' check --config new/rcache.toml
rcachectl remove rcache1

echo "The tag now means the cache, although its disk has it too"
complains 'already cached by rcache0' create "UUID=$uuid" --size 8M
rcachectl set "UUID=$uuid" mode=wt dirty_high=50% dirty_expire_ms=60s sequential_cutoff=off
assert "$(get mode) $(get dirty_high) $(get dirty_expire_ms) $(get sequential_cutoff)" = "writethrough 50 60000 0"
rcachectl remove rcache0

echo "The file takes a tag too, before and after the cache has it"
printf '[rcache0]\nbacking = "LABEL=my data"\nsize = "8M"\n' >tagged.toml
for _ in 1 2; do rcachectl start --config tagged.toml; done
assert "$(get backing)" = /dev/vda
rcachectl stop --config tagged.toml

echo "A tag that two disks have is refused"
mkfs.ext4 -q -L 'my data' /dev/vdb
complains 'both /dev/vda and /dev/vdb' create 'LABEL=my data' --size 8M
complains 'both /dev/vda and /dev/vdb' start --config tagged.toml
