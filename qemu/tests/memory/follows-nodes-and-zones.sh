# shellcheck shell=bash
# Pages come from the NUMA node of the CPU that missed, even once the pool is full. ZONE_MOVABLE does not
# count towards the largest size of a cache.
# needs: stock
# options: --cpus 2 --mem 1G --append movablecore=40% --qemu "-smp sockets=2 $(printf -- '-object memory-backend-ram,id=m%d,size=512M -numa node,memdev=m%d,cpus=%d ' 0 0 0 1 1 1)"
. "$TESTS/lib/guest.sh"

# The MiB of clean pages that caches have on a node.
on_node() {
	echo 1 >/proc/sys/vm/stat_refresh
	awk '$1 == "nr_kernel_misc_reclaimable" {print int($2 / 256)}' "/sys/devices/system/node/node$1/vmstat"
}
free_on() { awk '$3 == "MemFree:" {print int($4 / 1024)}' "/sys/devices/system/node/node$1/meminfo"; }
# read_on CPU OFFSET MIB
read_on() { taskset -c "$1" dd if=/dev/rcache0 of=/dev/null bs=64K iflag=direct skip=$(($2 * 16)) count=$(($3 * 16)) status=none; }

dmsetup create zeroes --table "0 $((1 << 24)) zero"
echo 3 >/proc/sys/vm/drop_caches
refused ENOMEM $CONTROL/create "backing=/dev/mapper/zeroes size=$(($(meminfo MemAvailable) * 3 / 4))K"

create_plain backing=/dev/mapper/zeroes size=64M
put size_floor 0
free=$(free_on 1)
read_on 1 0 40
assert "$(on_node 1)" -ge 38
assert "$(on_node 0)" -le 1
assert $((free - $(free_on 1))) -ge 30
read_on 0 100 20
assert "$(on_node 0)" -ge 18
assert "$(on_node 1)" -le 42

echo "A full pool moves to where the misses are"
read_on 0 200 80
assert "$(on_node 0)" -ge 58
assert "$(counter cached_pages)" -ge $((62 * 256))
