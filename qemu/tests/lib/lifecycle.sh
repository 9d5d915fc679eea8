# shellcheck shell=bash
# For host tests that stop a guest whose cache is dirty.
# shellcheck source=qemu/tests/lib/host.sh
. "$TESTS/lib/host.sh"

truncate -s 16M disk.img

# In the guest: writes without ever flushing, and sends the journal to the host.
dirty_the_cache() {
	if [ ! -e /dev/rcache0 ]; then
		mapped disk /dev/vda slow 20
		create_plain backing=/dev/mapper/disk size=64M mode=writeback
		hold
	fi
	testkit exercise /dev/rcache0 journal --mix write=1 --largest 32 --requests 200
	assert "$(counter dirty_pages)" -gt 100
	send_journal
}

send_journal() {
	echo "journal follows"
	cat journal
	echo "journal ends"
	# The guest cannot tell when the serial port has sent the journal.
	sleep 0.5
}

# On the host: the image has every write of the last journal that NAME sent.
disk_has_every_write() {
	grep -qx 'journal ends' "$1.out"
	awk '/^journal follows/ {text = ""} /^completed/ {text = text $0 "\n"} END {printf "%s", text}' "$1.out" >journal
	has_lines journal 100
	testkit verify disk.img journal
}
