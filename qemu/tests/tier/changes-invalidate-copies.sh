# shellcheck shell=bash
# A write, discard or write-zeroes invalidates the tier's copy of a page, whether that copy is stored, is
# still being written, or has been read back into RAM.
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

# at_random COMMAND...: the tier treats this command's reads as random, and all other reads as sequential.
at_random() {
	put tier_cutoff 1G
	"$@"
	put tier_cutoff 0
}

push_out() {
	put flush 1
	read_at /dev/rcache0 $((16 * MiB)) $((3 * MiB)) 1M >/dev/null
}

store() {
	put drop 1
	at_random holds /dev/rcache0 0 old
	push_out
	assert "$(tier_total used)" = 256
}

# Changes parts of the first MiB, in every way.
change() {
	random_file new $((256 * KiB))
	write_at /dev/rcache0 0 new 4K
	random_file new 512
	write_at /dev/rcache0 $((300 * KiB + 512)) new
	blkdiscard -qfz -o 512K -l 128K /dev/rcache0 2>/dev/null
	blkdiscard -qf -o 768K -l 128K /dev/rcache0 2>/dev/null
}

matches_disk() {
	local hits
	push_out
	eventually is_quiet
	hits=$(counter tier_hits)
	read_at /dev/vda 0 $MiB >expected
	at_random holds /dev/rcache0 0 expected
	assert "$(counter tier_hits)" -ge $((hits + 100))
}

random_file old 1M
create_plain backing=/dev/vda size=2M
hold
add_members 4 one
for mode in $(scaled writeback 'writeback writethrough writearound'); do
	put mode "$mode"
	for copy in stored in-flight promoted scanned; do
		echo "$mode, $copy"
		write_at /dev/rcache0 0 old
		put flush 1
		[ $copy != in-flight ] || hang one
		store
		[ $copy = in-flight ] || eventually is_quiet
		[ $copy != promoted ] || at_random holds /dev/rcache0 0 old
		[ $copy != scanned ] || holds /dev/rcache0 0 old
		change
		[ $copy != in-flight ] || unhang one
		matches_disk
	done
done
assert "$(counter tier_errors)" = 0
