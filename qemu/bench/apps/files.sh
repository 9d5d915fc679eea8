# shellcheck shell=bash
# An everyday server on ext4. It unpacks a source tree, and then serves a hot set while a backup runs.
# shellcheck source=qemu/bench/apps/contest.sh
. /opt/rcache/bin/contest.sh

RAM_MIB=128
HOT_MIB=40
SOURCE=/opt/rcache/bin/source.tar

populate() {
	mkdir $DATA/{hot,cold}
	hot_reads --create_only=1 >/dev/null
	tar -C $DATA/cold -xf $SOURCE
	for file in {1..12}; do dd if=/dev/zero of="$DATA/cold/large$file" bs=1M count=12 status=none; done
}

# hot_reads OPTION...: a client that reads through the page cache, and pauses for 200 µs after each request.
hot_reads() {
	fio --name=hot --directory=$DATA/hot --nrfiles=10 --size=${HOT_MIB}m --rw=randread --bs=16k --ioengine=psync \
		--file_service_type=random --norandommap --invalidate=0 --fadvise_hint=0 --gtod_reduce=1 \
		--output-format=json --thinktime=200 --thread "$@"
}

work() {
	local start reader bytes
	mkdir $DATA/new
	begin
	start=$(microseconds)
	tar -C $DATA/new -xf $SOURCE
	sync -f $DATA
	score 'Unpack and sync' files/s "$(rate "$FILES" "$start")"

	hot_reads --io_size=$((HOT_MIB * 4))m >/dev/null
	hot_reads --time_based --runtime=1h --randseed=2 --trigger-file=/tmp/enough --trigger=true >/tmp/reads &
	reader=$!
	sleep 1
	begin
	start=$(microseconds)
	bytes=$(tar -C $DATA -b 256 -c cold | wc -c)
	score Backup MiB/s "$(rate $((bytes >> 20)) "$start")"
	touch /tmp/enough
	wait $reader
	score 'Hot set beside the backup' reads/s "$(sed -n '/^{/,$p' /tmp/reads | jq -s '.[0].jobs[0].read.iops')"
}

FILES=$(tar -tf $SOURCE | wc -l)
keep_in_memory tar sync wc fio
contest "$@"
