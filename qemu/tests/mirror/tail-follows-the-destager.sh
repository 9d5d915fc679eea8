# shellcheck shell=bash
# The log of an idle cache empties by itself, and a replay writes only what no later record replaced.
. "$TESTS/mirror/lib/local.sh"

random_file pages 512K
mirrored
put dirty_drain_ms auto
assert "$(get dirty_drain_ms)" = 60000

write_at /dev/rcache0 8M pages 64K
assert "$(counter mirror_used_bytes)" -ge $((512 * KiB))
put dirty_expire_ms 100
eventually is stats/mirror_used_bytes = 0
holds /dev/vda 8M pages

echo "One block, rewritten 128 times"
put dirty_expire_ms 3600000
for block in {0..127}; do
	dd if=pages of=/dev/rcache0 bs=4K skip="$block" count=1 oflag=direct status=none
done
tail -c 4K pages >last
crash
before=$(disk_stat /dev/vda written_sectors)
mirrored recover=1
assert $(($(disk_stat /dev/vda written_sectors) - before)) = 8
holds /dev/vda 0 last
