# shellcheck shell=bash
# A log that was written on arm64 replays on x86-64, and the other way round.
# needs: arm64
. "$TESTS/lib/host.sh"

truncate -s 16M disk.img log.img
options=(--disk disk.img --disk log.img --share "$WORK")

write_and_wait() {
	create_plain backing=/dev/vda size=64M mode=writeback mirror=/dev/vdb
	testkit exercise /dev/rcache0 /mnt/share/journal --span 8 --largest 32 --requests 300 --mix write=8,zero=1
	echo "written on $(uname -m)"
	sleep infinity
}

replay() {
	must_fail testkit verify /dev/vda /mnt/share/journal
	create backing=/dev/vda size=64M mirror=/dev/vdb recover=1
	remove
	testkit verify /dev/vda /mnt/share/journal
	echo "replayed on $(uname -m)"
}

x86_module=$(RCACHE_ARCH=amd64 "$TOP/scripts/build" module)
x86_testkit=$(RCACHE_ARCH=amd64 "$TOP/scripts/build" testkit)

# on aarch64|x86_64 COMMAND...: with guests of that architecture.
on() {
	if [ "$1" = aarch64 ]; then
		"${@:2}"
	else
		RCACHE_ARCH=amd64 RCACHE_MODULE=$x86_module RCACHE_TESTKIT=$x86_testkit RCACHE_CTL=none "${@:2}"
	fi
}

for pair in aarch64:x86_64 x86_64:aarch64; do
	rm -f journal
	truncate -s 0 disk.img
	truncate -s 16M disk.img
	on "${pair%:*}" start_guest writer write_and_wait "${options[@]}" --expect kill
	await writer "written on ${pair%:*}"
	kill_guest writer
	on "${pair#*:}" run_guest reader replay "${options[@]}"
	grep "replayed on ${pair#*:}" reader.out
done
