# shellcheck shell=bash
# A throttled cgroup with more requests than the cache has tags does not block other cgroups, whether io.max
# is set on the backing device or on a disk below it. The throttled cgroup's data arrives intact.
. "$TESTS/waits/lib/cgroups.sh"

null_disk irqmode=2 completion_nsec=100000 memory_backed=1
dmsetup create volume --table "0 2097152 linear /dev/nullb0 0"
random_file page 4K
# All I/O comes from one CPU, so that it competes for the tags of the same hardware queues.
taskset -pc 0 $$ >/dev/null
deep() { job --offset=64M --size=32M --number_ios=400 --ioengine=libaio --iodepth=400 --verify=crc32c "$@"; }

for disk in /dev/mapper/volume /dev/nullb0; do
	create_plain "backing=$disk" size=16M
	misses=$(counter read_misses)
	hold_back /dev/nullb0
	start_held deep --rw=randwrite --do_verify=0
	eventually is stats/write_misses -ge 390
	start_held job --offset=128M --size=32M --number_ios=400 --ioengine=libaio --iodepth=400 --rw=randread
	eventually is stats/read_misses -ge $((misses + 390))
	write_at /dev/rcache0 0 page
	holds /dev/rcache0 0 page
	read_at /dev/rcache0 1M 4K >/dev/null
	still_held
	lift_limits /dev/nullb0
	put drop 1
	deep --rw=randwrite --verify_only
	remove
	[ $disk = /dev/nullb0 ] || dmsetup remove --retry volume
done
