# shellcheck shell=bash
# The index takes at most 8 MiB for each GiB of tier, by the cache's own count
# and by the kernel's, and goes with its member. Slab debugging would triple it.
# options: --icount --append slub_debug=-
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

create_plain backing=/dev/vda size=1M
add_members 1 first
base=$(counter metadata_bytes)

# These sizes lie on both sides of the steps in which the hash table grows.
for mib in 100 342 512 680 684 1023; do
	truncate -s ${mib}M member
	member=$(losetup -f --show member)
	put tier_add "$member"
	per_gib=$((($(counter metadata_bytes) - base) * 1024 / mib))
	echo "$mib MiB: $per_gib bytes for each GiB"
	assert $per_gib -ge $((6 * MiB))
	assert $per_gib -le $((8 * MiB))
	put tier_remove "$member"
	assert "$(counter metadata_bytes)" -le $((base + 16 * KiB))
	losetup -d "$member"
	rm member
done

truncate -s 8G member
member=$(losetup -f --show member)
free=$(meminfo MemFree)
put tier_add "$member"
taken=$(((free - $(meminfo MemFree)) / 8))
note "8 GiB of tier: $((($(counter metadata_bytes) - base) / 8 / KiB)) KiB for each GiB by metadata_bytes, $taken by MemFree"
# KASAN's shadow and quarantine take memory too.
[ "$KERNEL" = debug ] || assert $taken -le $((8 * KiB))
