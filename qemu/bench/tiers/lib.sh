# shellcheck shell=bash
# What the tier's benchmarks share, in the guests.
# shellcheck source=qemu/bench/lib/guest.sh
. /opt/rcache/bin/guest.sh

SERVER=10.0.0.2
# In the paper's benchmark a pass took 6,423 s from the disk and 221 s from the LAN.
DISK_AGAINST_NETWORK=29

# calculate EXPRESSION [FORMAT]
calculate() { awk "BEGIN {printf \"${2:-%f}\", $1}"; }

# read_report FILTER DEVICE OPTION...: runs fio, and picks from its report on reads.
read_report() {
	fio --name=bench --output-format=json --direct=1 --filename="$2" "${@:3}" | jq ".jobs[0].read | $1"
}

# latency DEVICE READS: of one random 4 KiB read at a time, the mean in microseconds.
latency() { read_report '.lat_ns.mean / 1000 | round' "$1" --rw=randread --norandommap --io_size=$(($2 * 4))k; }

# null_disk NAME MIB [ATTRIBUTE=VALUE]...: makes /dev/NAME.
null_disk() { make_null_disk "$1" "$2" no_sched=1 "${@:3}"; }

# connect nvme|nbd COUNT MIB: sets $MEMBERS to the server's devices, $NETWORK_US to their latency,
# and $DISK_US to that of a disk like the paper's. The NBD servers run in this guest.
connect() {
	local member
	if [ "$1" = nbd ]; then
		modprobe nbd nbds_max="$2"
		for ((member = 0; member < $2; member++)); do
			nbdkit --ipaddr 127.0.0.1 --port $((10809 + member)) memory $(($3 + 1))M
			nbd-client 127.0.0.1 $((10809 + member)) /dev/nbd$member >/dev/null
		done
		MEMBERS=(/dev/nbd[0-9])
	else
		# The connections outlive the cache for which they are made.
		null_disk unused 1
		echo "backing=/dev/unused size=1M" >/sys/kernel/rcache/create
		for ((member = 0; member < $2; member++)); do rcachectl tier add rcache0 $SERVER:$((4420 + member)) >/dev/null; done
		mapfile -t MEMBERS < <(cut -d ' ' -f 1 $RCACHE/tiers)
		echo rcache0 >/sys/kernel/rcache/remove
	fi
	latency "${MEMBERS[0]}" 500 >/dev/null
	NETWORK_US=$(latency "${MEMBERS[0]}" 2000)
	# shellcheck disable=SC2034 # For the benchmarks.
	DISK_US=$((NETWORK_US * DISK_AGAINST_NETWORK))
	result "4 KiB read, bare" "network ($1)" microseconds "$NETWORK_US"
}

# report_disk DEVICE
report_disk() {
	local measured
	measured=$(latency "$1" 100)
	result "4 KiB read, bare" disk microseconds "$measured" "$(calculate "$measured / $NETWORK_US" %.1f) times the network"
}

# The ratios mean little if the host's load has changed this meanwhile.
recheck_network() { result "4 KiB read, bare" "network, afterwards" microseconds "$(latency "${MEMBERS[0]}" 1000)"; }
