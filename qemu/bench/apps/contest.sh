# shellcheck shell=bash
# Runs one application on one disk, once for each contender, and gives each the same RAM.
#
# A script that uses this sets $RAM_MIB and defines `work`, which runs on $DEVICE and calls `score`.
# If it has a file system, it also defines `populate`, which fills a new one in $DATA. That runs once,
# and the image comes back as /dev/vda for every contest.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

CACHE_MIB=64
LOG_MIB=32
DATA=/mnt/data

# The latency, the requests served at once, and the largest request in KiB.
declare -A DISKS=([hdd]='5000 2 512' [cloud]='1000 3 256' [nvme]='80 64 128')
declare -A DISK_TITLES=([hdd]='5 ms disk' [cloud]='cloud volume' [nvme]='80 µs NVMe')

# Prints the disk's reads and their sectors, and its writes and theirs.
disk_counts() { awk '{print $1, $3, $5, $7}' /sys/block/subject/stat; }

# Comes just before each timed part.
begin() { COUNTS=$(disk_counts); }

# score WORK UNIT VALUE: a rate, so that more is always better. The note says what reached the disk since `begin`.
score() {
	local note
	note=$(awk '{printf "%d reads of %d MiB and %d writes of %d MiB", $5 - $1, ($6 - $2) / 2048, $7 - $3, ($8 - $4) / 2048}' \
		<<<"$COUNTS $(disk_counts)")
	[ "$KIND" != rcache ] || note+="; $(($(<$RCACHE/stats/cached_pages) >> 8)) MiB cached"
	result "$1, ${DISK_TITLES[$DISK]}" "$CONTENDER" "$2" "$3" "$note"
}

microseconds() { echo "${EPOCHREALTIME/./}"; }

# rate AMOUNT START: for each second since `microseconds` printed START.
rate() { awk '{print $1 * 1e6 / ($3 - $2)}' <<<"$1 $2 $(microseconds)"; }

# keep_in_memory PROGRAM...: the guest's root answers in the host's time, so nothing that is timed may fault from it.
keep_in_memory() {
	local files
	mapfile -t files < <(type -P bash awk cat setpriv env "$@" | tee /tmp/programs
		xargs ldd </tmp/programs | awk '$3 ~ /^\// {print $3} /ld-linux/ {print $1}' | sort -u)
	vmtouch -qfdlw /etc/ld.so.cache "${files[@]}"
}

# make_disk MIB [ATTRIBUTE=VALUE]...: sets $BACKING to one as $DISK describes it.
make_disk() {
	local latency depth kib queue=/sys/block/subject/queue
	read -r latency depth kib <<<"${DISKS[$DISK]}"
	make_null_disk subject "$1" blocksize=4096 irqmode=2 completion_nsec=$((latency * 1000)) hw_queue_depth="$depth" \
		max_sectors=$((kib * 2)) rotational=$((latency >= 5000)) "${@:2}"
	# As Debian sets up a SAS disk, a virtio disk and an NVMe.
	if [ "$DISK" = nvme ]; then
		echo none >$queue/scheduler
	else
		echo mq-deadline >$queue/scheduler
		echo 64 >$queue/nr_requests
	fi
	BACKING=/dev/subject
}

# A disk that holds data takes all its memory now, so that none of it counts against a contender.
disk_for_image() {
	make_disk $((($(blockdev --getsz /dev/vda) >> 11) + BCACHE_OFFSET_MIB)) memory_backed=1
	dd if=/dev/zero of="$BACKING" bs=1M count=$(($(blockdev --getsz "$BACKING") >> 11)) oflag=direct status=none
}

# leave_free MIB: fills the guest's memory until so much is left, beyond the kernel's reserve.
leave_free() {
	local free
	echo 3 >/proc/sys/vm/drop_caches
	# Some of that, and of the last contender's memory, is freed only after a grace period.
	sleep 30
	echo 3 >/proc/sys/vm/drop_caches
	echo 1 >/proc/sys/vm/stat_refresh
	free=$(awk '$1 == "MemFree:" {print $2}' /proc/meminfo)
	free=$((free - $(</proc/sys/vm/min_free_kbytes) - ($1 << 10)))
	[ $free -gt 0 ] || { echo "the guest lacks $((-free)) KiB" >&2; return 1; }
	fallocate -l ${free}k /ballast/surplus
}

# enter CONTENDER: sets up $DEVICE over a fresh copy of the data.
enter() {
	local offset=0 setting
	CONTENDER=$1
	[ "$1" != bcache ] || offset=$BCACHE_OFFSET_MIB
	dd if=/dev/zero of="$BACKING" bs=1M count=1 oflag=direct status=none
	[ ! -b /dev/vda ] || dd if=/dev/vda of="$BACKING" bs=1M seek=$offset iflag=direct oflag=direct status=none
	attach "${1/#rcache-*/rcache}" "$BACKING" $CACHE_MIB
	case $1 in
	rcache) echo writethrough >$RCACHE/mode ;;
	rcache-mirrored) part /dev/ram1 $LOG_MIB >$RCACHE/mirror ;;
	esac
	[ "$KIND" != rcache ] || for setting in ${TUNE:-}; do echo "${setting#*=}" >"$RCACHE/${setting%=*}"; done
	[ ! -b /dev/vda ] || mount -o noatime "$DEVICE" $DATA
	# What an empty cache takes is nothing to a server, but would be a twentieth of this guest's RAM.
	leave_free "$RAM_MIB"
}

leave() {
	rm /ballast/surplus
	[ ! -b /dev/vda ] || umount $DATA
	down
	blkdiscard -fq /dev/ram1 2>/dev/null
}

# contest populate | DISK CONTENDER...
contest() {
	local contender
	mkdir -p $DATA
	chmod 1777 /tmp /dev/shm
	if [ "$1" = populate ]; then
		mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 /dev/vda
		mount /dev/vda $DATA
		chmod 1777 $DATA
		populate
		umount $DATA
		return
	fi
	DISK=$1
	if [ -b /dev/vda ]; then disk_for_image; else disk_for_trace; fi
	mkdir /ballast
	mount -t tmpfs -o size=100% none /ballast
	# Pages that a CPU keeps ready do not count as free, and a boosted watermark evicts at random.
	sysctl -q vm.percpu_pagelist_high_fraction=10000 vm.watermark_boost_factor=0
	for contender in "${@:2}"; do
		enter "$contender"
		work
		leave
	done
}
