# shellcheck shell=bash
# Under checked I/O, a tier device corrupts data, and in the long form also returns errors and drops writes.
# The tier stops using the device each time, and uses it again once it works.
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

behave() {
	table one "0 $(blockdev --getsz /dev/mapper/one) $1"
}

stamp /dev/vda 4m 4
create backing=/dev/vda size=1M mode=writeback
add_members 8 one
start_readers
tier_serves
faults=('flakey /dev/vdb 0 0 3600 5 corrupt_bio_byte 777 r 1 0')
[ -z "$FULL" ] || faults=(error 'flakey /dev/vdb 0 0 3600 1 drop_writes' "${faults[@]}")
for fault in "${faults[@]}"; do
	errors=$(counter tier_errors)
	behave "$fault"
	eventually is stats/tier_errors -gt "$errors"
	load_advances
	behave 'linear /dev/vdb 0'
	tier_serves
done
stop_readers
assert "$(tier_total errors)" = "$(counter tier_errors)"
assert "$(counter io_errors)" = 0
remove
testkit verify /dev/vda journal
