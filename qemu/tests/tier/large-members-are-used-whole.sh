# shellcheck shell=bash
# A tier device of more than 256 GiB counts with its whole capacity and serves reads. Its index takes memory
# only as the device fills.
# options: --mem 4G
# needs: FULL stock
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

stamp $BACKING 0 8
create_plain backing=$BACKING size=2M
put tier_deadline_ms $PATIENT_MS
put tier_admit all
# The tier fills a device from its start, so only the first 64 MiB need to store anything.
dmsetup create vast <<END
0 $((64 << 11)) linear $MEMBER_DISK 0
$((64 << 11)) $(((257 << 21) + 2048 - (64 << 11))) zero
END
put tier_add /dev/mapper/vast
assert "$(tier_total capacity)" = $((257 << 18))
assert "$(counter metadata_bytes)" -le $((400 * MiB))

echo "The device serves the pages that RAM has evicted"
assert "$(disk_pages shuffle 0 8)" -ge 2048
eventually is_quiet
assert "$(tier_total used)" -ge 1400
assert "$(disk_pages shuffle 0 8)" -le 100
assert "$(counter tier_hits)" -ge 1400
assert "$(get state) $(counter tier_errors)" = 'ok 0'
assert "$(counter metadata_bytes)" -le $((400 * MiB))

dmsetup create vaster --table "0 $((1 << 35)) zero"
refused ENOMEM /sys/block/rcache0/rcache/tier_add /dev/mapper/vaster
