# shellcheck shell=bash
# A stream is cached only up to sequential_cutoff.
. "$TESTS/lib/guest.sh"

random_file data 12M
create backing=/dev/vda size=64M mode=writeback prefetch=off
count_exactly
assert "$(get sequential_cutoff)" = $((4 * MiB))

write_at /dev/rcache0 16M data 128K
assert "$(counter cached_pages)" -le $((5 * 256))
assert "$(counter bypassed)" -ge $((7 * 256))
holds /dev/rcache0 16M data

put flush 1
put drop 1
read_at /dev/rcache0 16M 12M 128K | cmp - data
assert "$(counter cached_pages)" -le $((5 * 256))

put sequential_cutoff 0
read_at /dev/rcache0 16M 12M 128K | cmp - data
assert "$(counter cached_pages)" -ge $((12 * 256))
