# shellcheck shell=bash
# On dm-multipath, the owner writes through every path that works, keeps its
# reservation whichever path is dead, and lets no other path write.
# options: --env TARGET=loopback
. "$TESTS/mirror/lib/multipath.sh"

key() { get fencing | cut -d ' ' -f 2; }

# writes_through COUNT: no write fails, and COUNT paths end up with the key.
writes_through() {
	write 20
	put flush 1
	testkit verify /dev/vda journal
	assert "$(registered_keys | sort | uniq -c | xargs)" = "$1 $(key)"
	assert "$(reservation_type)" = 'Write Exclusive Access, Registrants Only'
}

lose_mirror() {
	mapped log "$LOG_STORE" failing
	eventually is state = mirror-degraded
}

regain_mirror() {
	mapped log "$LOG_STORE" healthy
	eventually is state = ok
}

# A standby path takes over, and then both take turns.
use_paths "$A" "$B"
mirrored reservations=require
writes_through 2
dmsetup message disk 0 switch_group 2
writes_through 2
use_paths "$A $B"
writes_through 2
must_fail can_write "$C"

# A path is added under writes that go straight to the disk.
put mode writethrough
start_load /dev/rcache0 journal --span 8 --largest 16 --mix write=8,flush=1,zero=1
use_paths "$A $B $C"
load_advances
stop_loads
writes_through 3
put mode writeback

# The key changes while a path is dead: first one that does not hold the
# reservation, and then the one that does.
for path in "$B" "$A"; do
	cut_path "$path"
	lose_mirror
	writes_through 2
	mend_path "$path"
	writes_through 3
	regain_mirror
done

# The node restarts with its first path dead, and replays its log.
write
crash
cut_path "$A"
mirrored recover=1
writes_through 2
remove
assert -z "$(registered_keys)"
mend_path "$A"

# The first release left Write Exclusive, which only one path can use.
use_paths "$A $B"
mirrored
write
held=$(key)
crash
blkpr --command preempt --oldkey "$held" --key "$held" --type write-exclusive "$A"
blkpr --command register --key "$held" "$B"
must_fail can_write "$B"
mirrored recover=1
writes_through 2
remove
can_write "$C"
