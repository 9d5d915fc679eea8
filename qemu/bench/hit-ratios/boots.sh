# shellcheck shell=bash
# CluMP against Linux's read-ahead, on recordings of guests that boot and that build. Each contender has
# memory for a quarter of the pages that the recording touches.
# shellcheck source=qemu/bench/hit-ratios/lib.sh
. /opt/rcache/bin/lib.sh

LOGS=/opt/rcache/bin/recordings
GROUP=/sys/fs/cgroup/player

# quarter LOG: in KiB.
quarter() {
	awk 'NF == 4 && $1 != "fio" {for (page = int($3 / 4096); page * 4096 < $3 + $4; page++) pages += !seen[page]++}
		END {print pages}' "$1"
}

# traffic LOG BEFORE: what the disk has delivered since `sectors_read` printed BEFORE, over what the log reads.
traffic() { awk -v sectors=$(($(sectors_read slow) - $2)) '$2 == "read" {bytes += $4} END {printf "%.2f", sectors * 512 / bytes}' "$1"; }

# read_ahead LOG KIB: the page cache's hit ratio. The player's own memory comes on top.
read_ahead() (
	echo 3 >/proc/sys/vm/drop_caches
	testkit --help >/dev/null
	echo $((($2 + 2048) << 10)) >$GROUP/memory.max
	echo $BASHPID >$GROUP/cgroup.procs
	exec testkit play --buffered /dev/slow "$1"
)

# play TITLE LOG: through the cache that is there.
play() {
	local before sectors ratio
	before=$(reads) sectors=$(sectors_read slow)
	testkit play /dev/rcache0 "$2"
	ratio=$(hit_ratio "$before")
	result "$1" "$prefetch" 'hit ratio' "$ratio" "$(traffic "$2" "$sectors")"
	[ "$prefetch" != markov ] || result "$1" 'markov over Linux' ratio "$(awk "BEGIN {print $ratio / ${baseline[$1]}}")"
}

mount -t cgroup2 none /sys/fs/cgroup
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
mkdir $GROUP
make_null_disk slow 32768 irqmode=2 completion_nsec=5000000 no_sched=1 max_sectors=2048
# As in the paper.
echo 128 >/sys/block/slow/queue/read_ahead_kb

declare -A baseline logs=(['First boot']=boot1 ['Second boot']=boot2 ['Two builds']=builds ['Their recording again']=builds)
for title in 'First boot' 'Second boot' 'Two builds' 'Their recording again'; do
	log=$LOGS/${logs[$title]}.iolog sectors=$(sectors_read slow)
	baseline[$title]=$(read_ahead "$log" "$(quarter "$log")")
	result "$title" "Linux's read-ahead" 'hit ratio' "${baseline[$title]}" "$(traffic "$log" "$sectors")"
done

# across_restart TITLE TITLE: plays one recording, and another in a new cache that has the hot list.
across_restart() {
	local title size
	size=$(quarter "$LOGS/${logs[$1]}.iolog")K
	for title; do
		create backing=/dev/slow size="$size" prefetch="$prefetch"
		[ "$title" = "$1" ] || rcachectl warm load rcache0 --file list >/dev/null
		play "$title" "$LOGS/${logs[$title]}.iolog"
		rcachectl warm save rcache0 --file list >/dev/null
		remove
	done
}

for prefetch in off sequential both markov; do
	across_restart 'First boot' 'Second boot'
	across_restart 'Two builds' 'Their recording again'
done
