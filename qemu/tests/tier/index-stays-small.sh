# shellcheck shell=bash
# The tier's index takes at most 8 MiB for each GiB, by metadata_bytes and by MemFree, and is freed when its
# device is removed. Slab debugging is off, because it would triple the index. The tier device is a file of 1
# GiB in RAM.
# options: --icount --mem 3G --append slub_debug=-
# needs: FULL
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

create_plain backing=/dev/vda size=1M
add_members 1 first
base=$(counter metadata_bytes)

# The slots are allocated as a tier device fills, so the test reads until this device is full.
mib=1023
truncate -s $((mib + 1))M member
member=$(losetup -f --show member)
put tier_add "$member"
put tier_remove "$(get tiers | cut -d ' ' -f 1 | head -n 1)"
is_full() {
	fio --name=fill --filename=/dev/rcache0 --direct=1 --rw=randread --bs=64k --io_size=$((mib / 2))m \
		--randseed=$RANDOM --output=/dev/null
	[ "$(tier_total used)" -ge $((mib * 250)) ]
}
eventually is_full
eventually is_quiet
per_gib=$((($(counter metadata_bytes) - base) * 1024 / mib))
note "a full member of $mib MiB: $((per_gib / KiB)) KiB for each GiB"
assert $per_gib -ge $((6 * MiB))
assert $per_gib -le $((8 * MiB))
put tier_remove "$member"
assert "$(counter metadata_bytes)" -le $((base + 64 * KiB))
losetup -d "$member"
rm member

truncate -s 8G member
member=$(losetup -f --show member)
free=$(meminfo MemFree)
put tier_add "$member"
taken=$(((free - $(meminfo MemFree)) / 8))
note "an empty member of 8 GiB: $((($(counter metadata_bytes) - base) / 8 / KiB)) KiB for each GiB by metadata_bytes, $taken by MemFree"
# KASAN's shadow and quarantine take memory too.
[ "$KERNEL" = debug ] || assert $taken -le $((8 * KiB))
