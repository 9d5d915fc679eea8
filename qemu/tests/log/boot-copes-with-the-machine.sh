# shellcheck shell=bash
# rcachectl start reduces the cache's size on a machine with too little RAM. rcachectl create detects that a
# disk is part of a mounted btrfs.
# needs: stock
# options: --packages 'btrfs-progs grub2-common grub-pc-bin'
. "$TESTS/rcachectl/lib/ctl.sh"

printf '[rcache0]\nbacking = "/dev/vda"\nsize = "1T"\n' >rcache.toml
rcachectl start --config rcache.toml 2>message
grep 'lacks the RAM' message
assert "$(get size)" -lt $(($(meminfo MemTotal) * 1024))

mkfs.btrfs -q /dev/vdb /dev/vdc >/dev/null
mount --mkdir -o device=/dev/vdc /dev/vdb /mnt/d
complains '/dev/vdc is mounted on /mnt/d' create /dev/vdc --size 4M
