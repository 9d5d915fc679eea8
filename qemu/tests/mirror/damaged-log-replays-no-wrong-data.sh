# shellcheck shell=bash
# Replay stops at a torn last record. A damaged record that acknowledged records follow is reported as an
# error. One intact superblock of the two is enough.
. "$TESTS/mirror/lib/local.sh"

random_file data 32K
random_file noise 512
head -c 32K /dev/zero >zeroes

# Leaves a log of eight 4 KiB writes, each in two pages of the ring.
log_eight_writes() {
	write_at /dev/vda 0 zeroes
	mirrored recover=discard
	write_at /dev/rcache0 0 data 4K
	crash
}

# spoil WRITE SECTOR: corrupts a sector of that write's record. Sector 0 is the header.
spoil() { write_at $LOG $((MiB + $1 * 8 * KiB + $2 * 512)) noise; }

has_first_writes() {
	{ head -c $(($1 * 4))K data; head -c $((32 - $1 * 4))K zeroes; } >expected
	holds /dev/vda 0 expected
	remove
}

# The pad after the last record is part of the same log write, so an intact pad does not show that the record completed.
log_eight_writes
spoil 7 5
mirrored recover=1
has_first_writes 7

for sector in 0 5; do
	log_eight_writes
	spoil 3 $sector
	refuses EUCLEAN recover=1
	holds /dev/vda 0 zeroes
	mirrored recover=force
	has_first_writes 3
done

for copy in 0 1; do
	log_eight_writes
	write_at $LOG $((copy * 4 * KiB)) noise
	mirrored recover=1
	has_first_writes 8
done
