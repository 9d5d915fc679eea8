# shellcheck shell=bash
# An atomic write reaches the disk as one atomic command: in every mode, and over older
# dirty data. A replay of the mirror's log never puts that older data back.
# needs: atomic-writes
. "$TESTS/stack/lib/stack.sh"

# atomic OFFSET LENGTH BYTE
atomic() { xfs_io -d -c "pwrite -q -A -V 1 -b $2 -S $3 $1 $2" /dev/rcache0; }

# filled FILE LENGTH OCTAL
filled() { head -c "$2" /dev/zero | tr '\0' "\\$3" >"$1"; }

# writes COMMAND...: runs it, and sets $seen to the disk's write commands meanwhile, as KIND:SECTORS.
writes() {
	local code fields
	dmesg -n 1
	echo "atomic: $((++marks))" >/dev/kmsg
	echo 1 >/sys/bus/pseudo/drivers/scsi_debug/opts
	"$@"
	echo 0 >/sys/bus/pseudo/drivers/scsi_debug/opts
	dmesg -n 7
	seen=''
	while read -r code fields; do
		read -ra fields <<<"$fields"
		case $code in
		9c) seen+="atomic:$((16#${fields[11]}${fields[12]})) " ;;
		2a) seen+="plain:$((16#${fields[6]}${fields[7]})) " ;;
		esac
	done < <(dmesg | sed -n "/atomic: $marks\$/,\$s/.*scsi_debug.* cmd //p")
}
marks=0

scsi_disk dev_size_mb=32 atomic_wr=1
mapped disk "$disk" healthy
filled ones 64K 001
filled twos 16K 002
random_file older 4K

for mode in "${MODES[@]}"; do
	echo "$mode"
	create_plain backing=/dev/mapper/disk size=4M "mode=$mode"
	blkdiscard -qfz -o 1M -l 64K /dev/rcache0 2>/dev/null
	# Only some of its pages are cached.
	read_at /dev/rcache0 $((MiB + 8 * KiB)) 8K >/dev/null
	writes atomic 1M 64K 1
	assert "$seen$(counter dirty_pages)" = "atomic:128 0"
	holds /dev/rcache0 1M ones
	holds "$disk" 1M ones
	remove
done

echo "Older dirty data goes first, and never lands on it afterwards"
create_plain backing=/dev/mapper/disk size=4M mode=writeback
hold
write_at /dev/rcache0 $((MiB + 4 * KiB)) older
writes atomic 1M 16K 2
assert "$seen" = "plain:8 atomic:32 "
writes put flush 1
assert -z "$seen"
holds "$disk" 1M twos
remove

echo "A replay writes it whole, and leaves out the older write"
mapped log /dev/vde healthy
create_plain backing=/dev/mapper/disk size=4M mode=writeback mirror=/dev/mapper/log
write_at /dev/rcache0 $((2 * MiB + 4 * KiB)) older
atomic 2M 16K 2
mapped log /dev/vde failing
mapped disk "$disk" failing
echo 'rcache0 force' >$CONTROL/remove
mapped log /dev/vde healthy
mapped disk "$disk" healthy
writes create backing=/dev/mapper/disk size=4M mirror=/dev/mapper/log recover=1
assert "$seen" = "plain:32 "
holds "$disk" 2M twos
remove

echo "Neighbours are not merged across the chunks of a striped disk"
dmsetup create stripes --table "0 32768 striped 2 128 /dev/mapper/disk 0 /dev/mapper/disk 16384"
create_plain backing=/dev/mapper/stripes size=4M
fio --name=neighbours --filename=/dev/rcache0 --direct=1 --atomic=1 --rw=write --bs=16k --offset=48k --size=256k \
	--ioengine=libaio --iodepth=8 --iodepth_batch=8 --iodepth_batch_complete=8 --output=/dev/null
remove

echo "A disk without atomic writes refuses them through its cache too"
create backing=/dev/vda size=4M
must_fail atomic 1M 16K 1
