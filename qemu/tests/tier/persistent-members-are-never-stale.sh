# shellcheck shell=bash
# A persistent tier device keeps its pages over an orderly stop, and serves each only after comparing it with
# the disk. check_tiers = false skips the comparison, unless the cache has run without the device.
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

MEMBER=/dev/mapper/member
new_member member 16
cat >/etc/rcache.toml <<END
[rcache0]
backing = "$BACKING"
size = "2M"
prefetch = "off"
tiers = "$MEMBER"
persistent = true
tier_cutoff = "off"
tier_deadline_ms = $PATIENT_MS
END

# The tier device has been added by the time that /dev/rcache0 appears.
start() {
	rcachectl start --only device
	count_exactly
	assert "$(media_column life)" = persistent
}
# is_warm PAGES: the tier lacks at most PAGES, plus a few that the admission history for flash forgets.
is_warm() {
	eventually is tier_unchecked = 0
	assert "$(disk_pages shuffle 900m 4)" -le $(($1 + 51))
}
checks() { dmesg | { grep -c 'the tier is checked' || true; }; }
stamp $BACKING 900m 4
random_file page 4K

echo "A save of format 2"
read_at $BACKING 0 1M 1M | tr '\0' a >letters
write_at $BACKING 100M letters 1M
xz -dc "$TESTS/tier/lib/saved-2.img.xz" >saved
write_at $MEMBER 0 saved 1M
start
assert "$(media_column restored)" = 16
eventually is tier_unchecked = 0
read_at /dev/rcache0 100M 64K 4K | cmp -n 64K - letters
assert "$(counter tier_hits)" = 16
for _ in 1 2 3; do read_at /dev/rcache0 200M 4K >/dev/null; done
for _ in 1 2; do shuffle 900m 4; done
rcachectl stop

echo "A write to the disk costs only its own page"
write_at $BACKING 200M page
start
is_warm 0
holds /dev/rcache0 200M page
rcachectl stop

echo "Nothing is served before its check, and a member may join after writes"
random_file page 4K
create_plain backing=$BACKING size=2M mode=writeback
hold
write_at /dev/rcache0 200M page
put tier_deadline_ms $PATIENT_MS
put tier_cutoff 1G
rcachectl tier add rcache0 $MEMBER --persistent | grep 'starts with'
is_warm 0
let_go
shuffle 900m 4
holds /dev/rcache0 200M page
remove

echo "An owner who vouches for the disk"
echo 'check_tiers = false' >>/etc/rcache.toml
start
is_warm 0
for _ in 1 2 3; do read_at /dev/rcache0 200M 4K >/dev/null; done
rcachectl stop
before=$(checks)
start
assert "$(get tier_unchecked)" = 0
is_warm 0
rcachectl stop
assert "$(checks)" = "$before"

echo "A start without the member"
random_file page 4K
rcachectl create $BACKING --size 2M --id 7
write_at /dev/rcache7 200M page
remove 7
start
holds /dev/rcache0 200M page
is_warm 0
holds /dev/rcache0 200M page
rcachectl stop
assert "$(checks)" -gt "$before"
rm -r /etc/rcache.toml /etc/rcache.state
