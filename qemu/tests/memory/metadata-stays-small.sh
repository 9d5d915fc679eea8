# shellcheck shell=bash
# Per cached GiB, metadata takes at most 16 MiB for dense data, and 48 MiB for
# pages scattered over 2^48 sectors.
# needs: stock
# options: --cpus 2
. "$TESTS/lib/guest.sh"

size=$(scaled 64 400)M

# within TITLE MIB
within() {
	local pages kib_per_gib
	pages=$(counter cached_pages)
	assert "$pages" -ge $(($(get size) * 9 / 10 / 4096))
	kib_per_gib=$((($(counter metadata_bytes) - fixed) * 256 / pages))
	note "$1: $kib_per_gib KiB of metadata per GiB, with $pages pages cached"
	assert "$kib_per_gib" -gt 0
	assert "$kib_per_gib" -le $(($2 * 1024))
}

dmsetup create vast --table "0 $((1 << 48)) zero"

# The fixed part of the metadata is mostly per-request state, which grows with the number of CPUs.
create backing=/dev/mapper/vast size=1M
fixed=$(counter metadata_bytes)
note "the smallest cache has $((fixed / KiB)) KiB with $(nproc) CPUs"
assert "$fixed" -ge $(($(nproc) * 256 * KiB))
assert "$fixed" -le $(($(nproc) * MiB))
remove

create backing=/dev/mapper/vast "size=$size"
put sequential_cutoff 0
read_at /dev/rcache0 0 "$size" 1M >/dev/null
within dense 16
remove

create backing=/dev/mapper/vast "size=$size"
fio --name=scatter --filename=/dev/rcache0 --direct=1 --rw=randread --bs=4k --io_size="$size" --norandommap \
	--random_generator=tausworthe64 --ioengine=libaio --iodepth=32 --iodepth_batch=16 --gtod_reduce=1 --output=/dev/null
within scattered 48
