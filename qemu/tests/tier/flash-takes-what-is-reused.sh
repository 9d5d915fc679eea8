# shellcheck shell=bash
# Flash is written only with pages that have shown reuse, up to a daily limit, and
# several writes at a time.
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

stamp $BACKING 0 24
create_plain backing=$BACKING size=2M
put tier_deadline_ms $PATIENT_MS
new_member flash 64
put tier_add /dev/mapper/flash
assert "$(media_column medium)" = flash

shuffle 0 8
note "8 MiB read once wrote $(media_column written) pages"
assert "$(media_column written)" -le 64
shuffle 0 8
eventually is_quiet
assert "$(disk_pages shuffle 0 8)" -le 600
assert "$(disk_pages shuffle 0 8)" -le 64

echo "A daily limit"
put tier_daily_writes $((($(media_column written) + 100) * 4))K
written=$(media_column written)
for _ in 1 2 3; do shuffle 8m 4; done
eventually is_quiet
assert "$(media_column written)" = $((written + 100))
put tier_daily_writes 0

echo "Several writes in flight"
put tier_admit all
# A suspended device would hold the writes too, but without counting them.
linear=$(dmsetup table flash)
table flash "${linear/linear/delay} 0 $MEMBER_DISK ${linear##* } 600000"
shuffle 16m 4
# The status ends with the numbers of reads, writes and flushes that are held.
read -r _ _ _ _ writes _ < <(dmsetup status flash)
assert "$writes" -ge 4
table flash "$linear"
