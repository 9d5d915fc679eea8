# shellcheck shell=bash
# A member of more than 256 GiB is used whole, and takes its memory only as it fills.
# options: --mem 4G
# needs: FULL stock
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

create_plain backing=$BACKING size=2M
dmsetup create vast --table "0 $(((257 << 21) + 2048)) zero"
put tier_add /dev/mapper/vast
assert "$(tier_total capacity)" = $((257 << 18))
assert "$(counter metadata_bytes)" -le $((400 * MiB))

dmsetup create vaster --table "0 $((1 << 35)) zero"
refused ENOMEM /sys/block/rcache0/rcache/tier_add /dev/mapper/vaster
