# shellcheck shell=bash
# QEMU is killed at a random moment while ext4 and XFS, each on a writeback
# cache, are under fsync-heavy load. The host records what was acknowledged, and
# the next boot looks for it on the bare disks.
# needs: FULL
. "$TESTS/lib/host.sh"

KILLS=50
guest_options=(--disk ext4.img --disk xfs.img --share "$WORK")

disk_of() { if [ "$1" = ext4 ]; then echo /dev/vda; else echo /dev/vdb; fi; }

content() { printf "%$((1 + $1 * 1237 % 20000))s\n" "file $1"; }

# Replaces files as editors and databases do, and reports each once it is durable.
replace_files() {
	local number
	for ((number = 0; ; number++)); do
		content $number >"/mnt/$1/new"
		sync "/mnt/$1/new"
		mv "/mnt/$1/new" "/mnt/$1/file$number"
		sync "/mnt/$1"
		echo "$1-file $number"
	done
}

overwrite_blocks() {
	truncate -s 16M "/mnt/$1/blocks"
	sync "/mnt/$1/blocks" "/mnt/$1"
	testkit exercise "/mnt/$1/blocks" /dev/stdout --seed "$round" --largest 32 --threads 2 \
		--mix read=10,write=75,fua=5,flush=10 | sed -u "s/^/$1-journal /"
}

check_last_round() {
	local number
	mount "$(disk_of "$1")" "/mnt/$1"
	testkit verify "/mnt/$1/blocks" "/mnt/share/$1-journal" --flushed
	while read -r number; do
		[ "$(<"/mnt/$1/file$number")" = "$(content "$number")" ] || fail "$1 lost file$number"
	done <"/mnt/share/$1-file"
	rm -f "/mnt/$1"/{blocks,file*}
	umount "/mnt/$1"
	check_filesystem "$1" "$(disk_of "$1")"
}

check_or_format() {
	local filesystem
	for filesystem in ext4 xfs; do
		mkdir -p /mnt/$filesystem
		if [ "$round" = 0 ]; then "mkfs.$filesystem" -q "$(disk_of $filesystem)"; else check_last_round $filesystem; fi
	done
}

load_until_killed() {
	local filesystem id=0
	for filesystem in ext4 xfs; do
		create "backing=$(disk_of $filesystem)" size=4M mode=writeback id=$id
		mount /dev/rcache$id /mnt/$filesystem
		replace_files $filesystem &
		overwrite_blocks $filesystem &
		id=$((id + 1))
	done
	wait -n
	fail "a load has ended"
}

truncate -s 320M ext4.img xfs.img
RANDOM=1
acknowledged=0
for ((round = 0; round < KILLS; round++)); do
	start_guest victim 'check_or_format; load_until_killed' "${guest_options[@]}" --env round=$round --expect kill
	for filesystem in ext4 xfs; do
		await victim "^$filesystem-file 1"
		await victim "^$filesystem-journal durable"
	done
	sleep "$((RANDOM % 3)).$((RANDOM % 1000))"
	kill_guest victim
	# The last line may be cut short.
	for record in {ext4,xfs}-{file,journal}; do sed -n "\$d; s/^$record //p" victim.out >"$record"; done
	acknowledged=$((acknowledged + $(cat ./*-file ./*-journal | grep -vc ^completed)))
done
run_guest victim check_or_format "${guest_options[@]}" --env round=$round
note "$KILLS kills, after $acknowledged acknowledged fsyncs and synchronous writes"
