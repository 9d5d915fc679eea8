# shellcheck shell=bash
# For tests that look for leaks.
# shellcheck source=qemu/tests/lib/guest.sh
. "$TESTS/lib/guest.sh"

# Prints two numbers in KiB: live slab objects, and the memory that /proc/meminfo does not
# account for, which includes leaked pages.
memory_in_use() {
	local cache
	echo 3 >/proc/sys/vm/drop_caches
	# Let RCU free what it holds.
	sleep 1
	for cache in /sys/kernel/slab/*/shrink; do echo 1 >"$cache"; done
	echo 1 >/proc/sys/vm/stat_refresh
	awk 'NR > 2 {bytes += $2 * $4} END {printf "%d ", bytes / 1024}' /proc/slabinfo
	awk '$1 == "MemTotal:" {kib += $2}
		$1 ~ /^(MemFree|Active|Inactive|Unevictable|Slab|PageTables|KernelStack):/ {kib -= $2}
		$1 == "count:" {kib -= 4 * $2}
		END {print kib}' /proc/meminfo /proc/zoneinfo
}

remember_memory() {
	read -r slab_before pages_before < <(memory_in_use)
	cp /proc/slabinfo slabinfo.before
}

# memory_is_back SLAB_KIB PAGES_KIB: within these margins of remember_memory.
memory_is_back() {
	local slab pages attempt
	for attempt in 1 2 3 4; do
		read -r slab pages < <(memory_in_use)
		slab=$((slab - slab_before)) pages=$((pages - pages_before))
		if [ $slab -le "$1" ] && [ $pages -le "$2" ]; then
			note "slab changed by $slab KiB and other memory by $pages KiB"
			return
		fi
		sleep $attempt
	done
	awk 'NR == FNR {before[$1] = $2; next} FNR > 2 && $2 > before[$1] + 20 {print $1, "+" $2 - before[$1]}' \
		slabinfo.before /proc/slabinfo
	fail "slab grew by $slab KiB and other memory by $pages KiB"
}
