# shellcheck shell=bash
# Streams, large reads and writes do not reach the tier. Random reads do, under
# every policy, and a scan neither reads nor empties it.
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

stamp /dev/vda 0 4
create_plain backing=/dev/vda size=1M
add_members 8 one

# Only the start of a stream looks random.
read_at /dev/rcache0 0 $((4 * MiB)) 16K >/dev/null
fio --direct=1 --filename=/dev/rcache0 --output=/tmp/fio --name=large --size=4m --rw=randread --bs=128k \
	--name=writes --offset=8m --size=2m --rw=randwrite --bs=16k
assert "$(tier_total used)" -lt 32

put tier_cutoff 1G
read_at /dev/rcache0 0 $((4 * MiB)) 128K >/dev/null
assert "$(tier_total used)" -gt 512
put tier_cutoff 128K

put prefetch both
for policy in $(scaled hotspot 'hotspot s3fifo adaptive') lru; do
	put policy "$policy"
	put drop 1
	assert "$(tier_total used)" = 0
	shuffle 0 4
	eventually is_quiet
	assert "$(disk_pages shuffle 0 4)" -le 50
done

# With none of its pages in RAM, nothing interrupts the stream.
read_at /dev/rcache0 $((16 * MiB)) $((2 * MiB)) 256K >/dev/null
put prefetch sequential
hits=$(tier_total hits)
assert "$(disk_pages read_at /dev/rcache0 0 $((4 * MiB)) 16K)" -ge 950
assert "$(tier_total hits)" -le $((hits + 48))
assert "$(disk_pages shuffle 0 4)" -le 50
assert "$(counter tier_errors)" = 0
