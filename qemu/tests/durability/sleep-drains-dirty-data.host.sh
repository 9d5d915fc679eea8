# shellcheck shell=bash
# Suspend and hibernation write back all dirty data, so a power cut during either loses nothing. After waking,
# the cache is in writeback mode again.
. "$TESTS/lib/lifecycle.sh"

is_suspended() { [[ $(monitor guest info status) == *suspended* ]]; }

sleep_twice() {
	echo 0 >/sys/power/sync_on_suspend
	echo deep >/sys/power/mem_sleep
	dirty_the_cache
	echo mem >/sys/power/state
	echo awake

	assert "$(get mode)" = writeback
	dirty_the_cache
	mkswap -q /dev/vdb
	swapon /dev/vdb
	echo shutdown >/sys/power/disk
	# A smaller image would be made by swapping, which runs the kernel itself out of memory.
	echo $((512 << 20)) >/sys/power/image_size
	echo disk >/sys/power/state
	echo resumed

	testkit verify /dev/rcache0 journal
	dirty_the_cache
	busybox poweroff -nf
}

truncate -s 512M swap.img
# The image is read into free memory, of which the debug kernel leaves too little in 512 MiB.
# A suspend takes the second CPU offline.
machine=(--cpus 2 --mem 1G --disk disk.img --disk swap.img --append "resume_from=/dev/vdb no_console_suspend"
	--expect poweroff)

start_guest guest sleep_twice "${machine[@]}"
await guest 'journal ends'
eventually is_suspended
echo "Suspended"
disk_has_every_write guest
monitor guest system_wakeup
await guest awake
wait_guest guest
echo "Hibernated"
disk_has_every_write guest

run_guest guest 'fail "there was no image to resume from"' "${machine[@]}"
grep -qx resumed guest.out
disk_has_every_write guest
