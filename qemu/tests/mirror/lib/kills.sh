# shellcheck shell=bash
# Kills the owner of a pair under load, again and again. The journals are on the
# host, so they name every write that the owner acknowledged.
. "$TESTS/mirror/lib/pair.sh"

content() { printf "%$((1 + $1 * 1237 % 20000))s\n" "file $1"; }

map_filesystem() {
	local start=$((RAW_MIB << 11))
	modprobe dm-mod
	dmsetup create fs --table "0 $(($(blockdev --getsz /dev/rcache0) - start)) linear /dev/rcache0 $start"
	mkdir -p /mnt/fs
}

replace_files() {
	local number
	for ((number = 0; ; number++)); do
		content $number >/mnt/fs/new
		sync /mnt/fs/new
		mv /mnt/fs/new /mnt/fs/file$number
		sync /mnt/fs
		echo $number >>/mnt/share/files
	done
}

# load SEED
load() {
	local mix=read=10,write=80,fua=3,flush=3,zero=2
	[ "$(</sys/block/rcache0/queue/discard_max_bytes)" = 0 ] || mix+=,discard=2
	blkdiscard -qfz --length "${RAW_MIB}M" /dev/rcache0 2>/dev/null
	mount /dev/mapper/fs /mnt/fs
	replace_files &
	keep_writing --seed "$1" --largest 256 --threads 8 --mix "$mix"
}

check_files() {
	local number
	mount /dev/mapper/fs /mnt/fs
	while read -r number; do
		[ "$(</mnt/fs/file"$number")" = "$(content "$number")" ] || fail "ext4 lost file$number"
	done </mnt/share/files
	rm /mnt/fs/file*
	umount /mnt/fs
	check_filesystem ext4 /dev/mapper/fs
}

# before_kill ROUND: for a test to replace. The load is running.
before_kill() { :; }

# kill_owners COUNT [OPTION]...: with these options of takeover. Every third
# owner has mirror_sync=flush, and has to keep only flushed writes.
kill_owners() {
	local round sync promise writes=0 files=0
	RANDOM=1
	on "$owner" 'map_filesystem; mkfs.ext4 -q /dev/mapper/fs'
	for ((round = 1; round <= $1; round++)); do
		sync=write promise=''
		[ $((round % 3)) != 2 ] || sync=flush promise=--flushed
		on "$owner" "put mirror_sync $sync; load $round"
		eventually has_lines files 2
		eventually grep -qs '^durable' journal
		before_kill "$round"
		sleep "$((RANDOM % 3)).$((RANDOM % 1000))"
		kill_guest "$owner"
		swap_roles
		[ "$round" = "$1" ] || start_node "$partner"
		on "$owner" "! lacks_writes journal $promise || echo $round >>/mnt/share/needed"
		on "$owner" "take_over ${*:2}; verify /dev/rcache0 journal $promise; map_filesystem; check_files"
		writes=$((writes + $(grep -cE '^(completed|durable)' journal))) files=$((files + $(wc -l <files)))
		rm journal files
		[ "$round" != "$1" ] || break
		finish "$partner"
		on "$owner" "serve_log; mirror_to $partner"
	done
	has_lines needed 1 || fail "no takeover needed the log"
	note "$1 kills after $writes writes and $files synced files; the bare disk lacked writes $(wc -l <needed) times"
	stop_nodes
}
