# shellcheck shell=bash
# A storage server: nvmet exports a logical volume, and a client replays a virtual machine's trace on it.
# The bare disk is exported with `buffered_io`, which puts the page cache in front of it.
# shellcheck source=qemu/bench/apps/contest.sh
. /opt/rcache/bin/contest.sh

RAM_MIB=128
VOLUME_MIB=32800
TARGET=/sys/kernel/config/nvmet
NAMESPACE=$TARGET/subsystems/volume/namespaces/1
TRACE=/opt/rcache/bin/trace.iolog

# The trace's disk is far larger than the guest, so it keeps no data, except for bcache's superblock.
# The `delay` target keeps nvmet from trying reads without waiting, which fail if only a part is in the page cache.
disk_for_trace() {
	make_disk $VOLUME_MIB
	modprobe dm-delay
	dmsetup create volume <<-END
		0 $((BCACHE_OFFSET_MIB * 2048)) delay /dev/ram0 0 0
		$((BCACHE_OFFSET_MIB * 2048)) $((VOLUME_MIB * 2048)) linear $BACKING 0
	END
	BACKING=/dev/mapper/volume
	modprobe -a nvmet nvme-loop
	mkdir -p $NAMESPACE $TARGET/ports/1
	echo 1 >$TARGET/subsystems/volume/attr_allow_any_host
	echo loop >$TARGET/ports/1/addr_trtype
	ln -s $TARGET/subsystems/volume $TARGET/ports/1/subsystems/
}

work() {
	local client rate
	echo -n "$DEVICE" >$NAMESPACE/device_path
	if [ "$CONTENDER" = bare ]; then echo 1; else echo 0; fi >$NAMESPACE/buffered_io
	echo 1 >$NAMESPACE/enable
	nvme connect -t loop -n volume --keep-alive-tmo 0 -q "nqn.2014-08.org.example:client" >/dev/null
	until client=$(compgen -G '/dev/nvme[0-9]n1'); do sleep 0.1; done
	begin
	rate=$(fio --name=replay --output-format=json --read_iolog=$TRACE --read_iolog_chunked=1 --replay_redirect="$client" \
		--replay_no_stall=1 --direct=1 --ioengine=libaio --iodepth=4 --scramble_buffers=0 --gtod_reduce=1 |
		jq '.jobs[0] | .read.iops + .write.iops')
	score "nvmet, $TRACE_NAME" IOPS "$rate"
	nvme disconnect -n volume >/dev/null
	echo 0 >$NAMESPACE/enable
}

keep_in_memory fio
contest "$@"
