# shellcheck shell=bash
# Up to 64 tier devices are added and removed while the cache is in use, in every mode.
# options: --cpus 2
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

modprobe brd rd_nr=65 rd_size=1088
stamp /dev/vda 4m 4
create backing=/dev/vda size=1M mode=writeback
put tier_deadline_ms $PATIENT_MS
start_readers

for member in /dev/ram{0..63}; do put tier_add "$member"; done
refused ENOSPC /sys/block/rcache0/rcache/tier_add /dev/ram64
assert "$(tier_total capacity)" = $((64 * 16))
all_serve() { [ "$(tier_column hits | grep -c '^[1-9]')" = 64 ]; }
eventually all_serve

for mode in $(scaled writethrough "${MODES[*]} ${MODES[*]}") writeback; do
	put mode "$mode"
	for member in /dev/ram{0..7}; do
		put tier_remove "$member"
		put tier_add "$member"
	done
	load_advances
done
tier_serves
for member in /dev/ram{0..63}; do put tier_remove "$member"; done
refused ENODEV /sys/block/rcache0/rcache/tier_remove /dev/ram0
assert -z "$(get tiers)"
load_advances
stop_readers
assert "$(counter tier_errors)" = 0
remove
testkit verify /dev/vda journal
