# shellcheck shell=bash
# needs: stock
# The disk sees a request's priority, hints and cgroup. Prefetch and warming go at idle priority.
. "$TESTS/submit/lib/disks.sh"

# all_are PATTERN: there are commands on standard input, and each matches.
all_are() { awk -v want="$1" '$0 !~ want {print; bad = 1} END {exit bad || !NR}'; }

null_disk irqmode=2 completion_nsec=100000
create_plain backing=/dev/nullb0 size=64M

# With a scheduler on the cache, the requests go through a worker.
for scheduler in mq-deadline none; do
	echo $scheduler >/sys/block/rcache0/queue/scheduler
	for size in 4k 64k; do
		issued job --rw=randrw --bs=$size --number_ios=20 --randseed=$RANDOM --prioclass=2 --prio=6 | all_are ' be,0,6 '
	done
done
issued put warm '100M 2M' | all_are ' idle,'

echo "Read-ahead"
put prefetch sequential
stream() { job --rw=read --bs=16k --offset="$1" --size=2M --thinktime=3000 --prioclass=2 --prio=1; }
issued stream 200M >commands
grep -q ' idle,' commands
all_are ' (idle,|be,0,1 )' <commands

echo "A file system's metadata is marked as such"
remove
null_disk irqmode=2 completion_nsec=100000 memory_backed=1
create backing=/dev/nullb0 size=64M mode=writearound
mkfs.ext4 -qF -E nodiscard /dev/rcache0 16M
mkdir -p /mnt/fs
issued mount /dev/rcache0 /mnt/fs >commands
grep -qE ' (RA?|WS?)M ' commands
umount /mnt/fs

echo "A limit on the disk holds for reads, writes and streams"
mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup
echo +io >/sys/fs/cgroup/cgroup.subtree_control
group=/sys/fs/cgroup/limited
mkdir $group
echo "$(</sys/block/nullb0/dev) riops=20 wiops=20" >$group/io.max
put mode writethrough
for work in randread randwrite read; do
	before=$(($(disk_stat /dev/nullb0 read_sectors) + $(disk_stat /dev/nullb0 written_sectors)))
	(
		echo $BASHPID >$group/cgroup.procs
		job --rw=$work --offset=512M --ioengine=libaio --iodepth=2 --runtime=2 --randseed=$RANDOM
	)
	pages=$((($(disk_stat /dev/nullb0 read_sectors) + $(disk_stat /dev/nullb0 written_sectors) - before) / 8))
	# The limit allows about 40, and a slow machine only makes them fewer.
	assert $pages -ge 1 -a $pages -le 100
done
rmdir $group
