# shellcheck shell=bash
# A sysfs write that is blocked on a disk returns when the writer gets a fatal signal, or when the cache is
# removed.
. "$TESTS/lib/guest.sh"

FILES=/sys/block/rcache0/rcache

is_waiting() { grep -q 'rcache' "/proc/$1/stack" && [[ $(<"/proc/$1/stat") == *') S '* ]]; }

random_file data 64K
mapped stalled /dev/vda healthy
create_plain backing=/dev/mapper/stalled size=4M mode=writeback
hold
write_at /dev/rcache0 1M data
suspend_while_dirty stalled

echo "A fatal signal leaves the cache as it was"
for request in "writethrough $FILES/mode" "rcache0 $CONTROL/remove"; do
	echo "${request% *}" >"${request#* }" &
	eventually is_waiting $!
	kill $!
	must_fail wait $!
	assert "$(get mode)" = writeback
done

echo "A signal that the shell handles by itself restarts the write"
bash -c "sleep 1000 & echo \$! >child; echo 1 >$FILES/flush" &
writer=$!
eventually is_waiting $writer
kill "$(<child)"
eventually test ! -e "/proc/$(<child)"
dmsetup resume stalled
wait $writer
holds /dev/vda 1M data
remove

echo "Removal does not wait for a tier that hangs, but unloading does"
create_plain backing=/dev/vdb size=4M
dmsetup suspend --nolockfs stalled
refused ENODEV $FILES/tier_add /dev/mapper/stalled &
eventually is_waiting $!
remove
wait $!
must_fail rmmod rcache
dmsetup resume stalled
eventually rmmod rcache
