# shellcheck shell=bash
# Cycles of create, use and remove leave slab and free memory where they were.
# needs: stock
. "$TESTS/lib/memory.sh"

cycle() {
	create backing=/dev/vda size=1M "mode=${MODES[$1 % 4]}" "pool=pool$(($1 % 3))"
	write_at /dev/rcache0 $(($1 * 4096 + 512)) data 128K
	holds /dev/rcache0 $(($1 * 4096 + 512)) data
	remove
}

random_file data 1280K
dmesg -n 4
for round in {0..3}; do cycle "$round"; done
remember_memory
cycles=$(scaled 20 200)
for ((round = 0; round < cycles; round++)); do cycle $round; done
note "$cycles cycles"
memory_is_back 256 512
