# shellcheck shell=bash
# Prepares a guest of qemu/differential, and runs its testkit with these arguments.
set -e
modprobe -q null_blk nr_devices=0
modprobe -qa dm-mod loop nbd nvme-loop || true
[ -e /dev/mapper/control ] || dmsetup mknodes
mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
mount -t cgroup -o blkio none /sys/fs/cgroup
mount --mkdir -t tmpfs -o size=4G,noswap hog /mnt/hog
# A suspend goes as far as freezing the tasks, which is after the caches have been drained.
echo freezer >/sys/power/pm_test
echo 0 >/sys/module/suspend/parameters/pm_test_delay
# The serial console is slow, so only warnings and errors go there.
dmesg -n 5
cd /mnt/share
exec testkit differential "$@"
