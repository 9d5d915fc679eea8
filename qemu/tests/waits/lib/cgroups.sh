# shellcheck shell=bash
# A cgroup whose I/O is throttled to a standstill until the test lifts the limit.
. "$TESTS/submit/lib/disks.sh"

GROUP=/sys/fs/cgroup/held

mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup
echo +io >/sys/fs/cgroup/cgroup.subtree_control
mkdir -p $GROUP

# hold_back DISK: at 2 bytes a second, a page takes half an hour.
hold_back() { echo "$(stat -Lc %Hr:%Lr "$1") rbps=2 wbps=2" >$GROUP/io.max; }

# lift_limits DISK: also waits for what was held back.
lift_limits() {
	local pid
	echo "$(stat -Lc %Hr:%Lr "$1") rbps=max wbps=max" >$GROUP/io.max
	for pid in "${held[@]}"; do wait "$pid"; done
	held=()
}

# start_held COMMAND...: in that cgroup, in the background.
start_held() {
	(
		echo $BASHPID >$GROUP/cgroup.procs
		"$@"
	) &
	held+=($!)
}
held=()

still_held() { all_running "${held[@]}"; }
