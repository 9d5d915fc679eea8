# shellcheck shell=bash
# A cgroup with more requests held back than the cache has tags keeps nobody else waiting, whether the limit
# is on the cache's disk or further down. Its own data arrives whole.
. "$TESTS/waits/lib/cgroups.sh"

null_disk irqmode=2 completion_nsec=100000 memory_backed=1
dmsetup create volume --table "0 2097152 linear /dev/nullb0 0"
random_file page 4K
# All of it on one CPU, whose hardware queues are the ones that could run out.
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
