# shellcheck shell=bash
# Requests of the largest size, from buffers that are aligned to only 512 bytes.
. "$TESTS/lib/guest.sh"

for mode in "${MODES[@]}"; do
	echo "$mode"
	create backing=/dev/vda size=8M "mode=$mode"
	largest=$(</sys/block/rcache0/queue/max_hw_sectors_kb)
	largest=$((largest < 8192 ? largest : 8192))
	echo $largest >/sys/block/rcache0/queue/max_sectors_kb
	testkit exercise /dev/rcache0 journal --span 32 --askew --largest $((2 * largest)) --requests "$(scaled 120 2000)"
	testkit exercise /dev/rcache0 journal --span 1 --askew --largest 16 --requests "$(scaled 300 10000)"
	remove
	testkit verify /dev/vda journal
done
