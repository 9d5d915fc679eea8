# shellcheck shell=bash
# With a numeric sequential_cutoff, a stream is cached only up to that length, and rcachectl status names the
# cutoff as the cause of the misses.
. "$TESTS/rcachectl/lib/ctl.sh"

random_file data 12M
create backing=/dev/vda size=64M mode=writeback prefetch=off
count_exactly
put sequential_cutoff 4M
assert "$(get sequential_cutoff) $(get streams)" = "$((4 * MiB)) cut-off"

write_at /dev/rcache0 16M data 128K
assert "$(counter cached_pages)" -le $((5 * 256))
assert "$(counter bypassed)" -ge $((7 * 256))
holds /dev/rcache0 16M data

put flush 1
put drop 1
read_at /dev/rcache0 16M 12M 128K | cmp - data
assert "$(counter cached_pages)" -le $((5 * 256))
says sequential_cutoff=auto '.miss_causes[0].setting' status rcache0
says sequential_cutoff=auto .recommended_setting advise

put sequential_cutoff 0
read_at /dev/rcache0 16M 12M 128K | cmp - data
assert "$(counter cached_pages)" -ge $((12 * 256))
