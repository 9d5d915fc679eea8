# shellcheck shell=bash
# RAM and the tier devices hold different pages. A full tier replaces its oldest pages, on whichever device
# they are.
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

# read_mib FIRST COUNT: reads and checks them.
read_mib() { read_at /dev/rcache0 $(($1 * MiB)) $(($2 * MiB)) 64K | cmp -n $(($2 * MiB)) - data 0 $(($1 * MiB)); }

random_file data 10M
write_at /dev/vda 0 data
create_plain backing=/dev/vda size=4M
add_members 1 one two
add_members 3 three
put tier_cutoff 1G

# 8 MiB fit into 4 and 5, but into neither alone.
read_mib 0 8
eventually is_quiet
for _ in 1 2; do assert "$(disk_pages read_mib 0 8)" -le 20; done
assert "$(tier_column hits | sort -n | head -n 1)" -gt 0

# Now there is room for 6 MiB, so the first 4 of 10 must leave.
put size 1M
put drop 1
read_mib 0 10
eventually is_quiet
assert "$(tier_total used)" = "$(tier_total capacity)"
assert "$(disk_pages read_mib 5 5)" -le 20
assert "$(disk_pages read_mib 0 3)" = 768
assert "$(counter tier_errors)" = 0
