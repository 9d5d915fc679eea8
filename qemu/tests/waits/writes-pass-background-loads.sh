# shellcheck shell=bash
# A write does not wait for warming or for a verification of its sectors. Neither of those replaces the
# written data with older data afterwards.
. "$TESTS/lib/guest.sh"

# dm-delay counts the reads that it holds in its status, and not in the disk's inflight file.
reads_in_flight() { dmsetup status --noflush disk | awk '{exit $4 == 0}'; }
# Reads take ten minutes, or until the table changes. Writes take no time.
delay_reads() { table disk "0 131072 delay /dev/vda 0 600000 /dev/vda 0 0"; }
answer_reads() { table disk "0 131072 linear /dev/vda 0"; }

dmsetup create disk --table "0 131072 linear /dev/vda 0"
create_plain backing=/dev/mapper/disk size=16M mode=writearound
for load in warm verify; do
	random_file page 4K
	delay_reads
	put $load '0 256K' &
	loader=$!
	eventually reads_in_flight
	write_at /dev/rcache0 8192 page
	kill -0 $loader
	answer_reads
	wait $loader
	assert "$(counter cached_pages)" -ge 63
	holds /dev/rcache0 8192 page
done
get verify >report
grep '^compared [1-9]' report
must_fail grep differs report
