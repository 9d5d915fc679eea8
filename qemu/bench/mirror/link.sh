# shellcheck shell=bash
# Usage: link.sh ADDRESS ROUNDS TIME
# Random 4 KiB writes with a mirror over NVMe/TCP, without one, and as two
# ordered transfers each on the same connection. Each figure is the median of
# its rounds, and each ratio the median of the rounds' ratios.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh
address=$1 rounds=$2 time=$3

connect() {
	local nqn
	modprobe nvme-tcp
	[ "$address" != 127.0.0.1 ] || rcachectl serve-memory --size 64M --listen "$address" --allow-any-host >&2
	until nqn=$(nvme discover -t tcp -a "$address" -s 4420 -o json 2>/dev/null |
		jq -er '.records[].subnqn | select(contains("rcache"))'); do sleep 1; done
	nvme connect -t tcp -a "$address" -s 4420 -n "$nqn" --keep-alive-tmo 60 >&2
	until [ -b $LINK ]; do sleep 0.1; done
	minimal_queue $LINK
	# With NVMe multipath, the requests are those of a hidden disk.
	PATH_DISK=$(compgen -G '/sys/block/nvme0c*n1' || echo /sys/block/nvme0n1)
	minimal_queue "$PATH_DISK"
	echo 1 >"$PATH_DISK/queue/iostats"
}

# The write commands that have crossed the link, as the block layer counts them.
commands() { awk '{print $5}' "$PATH_DISK/stat"; }

# sample NAME DEPTH REQUESTS_PER_WRITE OPTION...
sample() {
	local before report
	before=$(commands)
	report=$(fio "${FIO[@]}" --filename="$DEVICE" --rw=randwrite --ioengine=libaio --iodepth="$2" --size=16m \
		--time_based --runtime="$time" "${@:4}")
	jq -c --arg name "$1" --argjson depth "$2" --argjson each "$3" --argjson round "$round" \
		--argjson commands $(($(commands) - before)) '.jobs[0].write |
		{$name, $depth, $round, iops: (.iops / $each), transfers: ($commands * $each / .total_ios)}' \
		<<<"$report" >>samples
}

LINK=/dev/nvme0n1
connect
# The server allocates its memory as it is first written.
dd if=/dev/zero of=$LINK bs=1M count=64 oflag=direct status=none
null_disk empty 256
up rcache /dev/empty 64
echo 60000 >$RCACHE/mirror_timeout_ms
warm 16
for ((round = 0; round < rounds; round++)); do
	for depth in 32 1; do
		DEVICE=/dev/rcache0
		sample unmirrored $depth 1 --bs=4k
		echo $LINK >$RCACHE/mirror
		for sync in write flush; do
			echo $sync >$RCACHE/mirror_sync
			sample mirror_sync=$sync $depth 1 --bs=4k
		done
		echo none >$RCACHE/mirror
		# Each of the writes in flight has one transfer on the link at any time: its
		# data, and then its metadata. Nothing is charged for a cache.
		DEVICE=$LINK
		sample 'two ordered transfers' $depth 2 --bssplit=4k/50:512/50 --offset=1m
	done
done

jq -cs '
	def median: sort | .[length / 2 | floor];
	def shown: . * 100 | round / 100;
	. as $all | def over($name): map(. as $own | .iops / ($all[] |
		select(.name == $name and .depth == $own.depth and .round == $own.round).iops)) | median | shown;
	group_by([-.depth, .name])[] | {
		work: "4 KiB random writes, depth \(.[0].depth)", device: .[0].name, unit: "IOPS", value: (map(.iops) | median),
		note: "\(map(.transfers) | median | shown) transfers each, \(over("unmirrored")) of unmirrored, \(over("two ordered transfers")) times the baseline"
	}' samples
