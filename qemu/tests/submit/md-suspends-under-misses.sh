# shellcheck shell=bash
# md splits a read at every chunk, and relies on each part being submitted before it handles the rest.
# Otherwise a suspend of the array between two parts waits for ever.
# needs: stock
# options: --cpus 2
. "$TESTS/submit/lib/disks.sh"

MD=/sys/block/md7/md

null_disk nr_devices=2
modprobe raid0
echo md7 >/sys/module/md_mod/parameters/new_array
for setting in metadata_version=none level=raid0 chunk_size=4096 raid_disks=2 layout=1; do
	echo "${setting#*=}" >"$MD/${setting%=*}"
done
for slot in 0 1; do
	cat /sys/block/nullb$slot/dev >$MD/new_dev
	echo 65536 >$MD/dev-nullb$slot/size
	echo $slot >$MD/dev-nullb$slot/slot
done
echo active >$MD/array_state

create backing=/dev/md7 size=8M mode=passthrough
job --rw=randread --bs=128k --ioengine=psync --time_based --runtime=3s &
reader=$!
suspensions=0
while kill -0 $reader 2>/dev/null; do
	# This changes nothing, but suspends the array first.
	echo raid0 >$MD/level
	suspensions=$((suspensions + 1))
done
wait $reader
assert "$suspensions" -ge 3
assert "$(counter bypassed)" -ge 320
remove
echo clear >$MD/array_state
rmmod raid0
