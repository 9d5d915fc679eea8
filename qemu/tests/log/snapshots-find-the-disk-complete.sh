# shellcheck shell=bash
# A mirrored cache writes back soon after the last write. During rcachectl freeze or the fsfreeze hook, its
# disk has every write.
# options: --file "$TOP/scripts/packaging"
. "$TESTS/mirror/lib/local.sh"

PATH+=:/opt/rcache/bin/packaging
random_file data 64K
mirrored
write_at /dev/rcache0 0 data
rcachectl freeze rcache0 -- sh -c 'dd if=data of=/dev/rcache0 bs=64k seek=1 oflag=direct && dd if=/dev/vda of=snapshot bs=128k count=1 iflag=direct'
cat data data | cmp - snapshot
must_fail rcachectl freeze -- false
assert "$(get freeze)" = 0

write_at /dev/rcache0 1M data
must_fail holds /dev/vda 1M data
fsfreeze-hook freeze
holds /dev/vda 1M data
fsfreeze-hook thaw

put dirty_expire_ms 30000
write_at /dev/rcache0 2M data
PATIENCE=20 eventually is stats/dirty_pages = 0
