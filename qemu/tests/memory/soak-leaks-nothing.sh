# shellcheck shell=bash
# Twenty minutes of checked I/O on a shared and a private pool, with every setting
# changing at random, leave the data whole and memory where it was.
# needs: FULL stock
. "$TESTS/lib/memory.sh"

disks=(/dev/vda /dev/vdb /dev/vdc)
changes=(mode={writeback,writeback,writeback,writethrough,writearound,passthrough} size={1M,8M,48M}
	policy={lru,s3fifo,hotspot,adaptive} prefetch={off,sequential,markov,both} sequential_cutoff={0,64K,auto}
	dirty_high={5,40,90} dirty_expire_ms={10,1000,30000} flush=1 drop=1)

soak() {
	local end=$((SECONDS + $1)) id change
	blank "${disks[@]}"
	create backing=/dev/vda size=16M mode=writeback pool=shared
	create backing=/dev/vdb mode=writeback pool=shared
	create backing=/dev/vdc size=16M mode=writeback
	for id in 0 1 2; do
		start_load /dev/rcache$id journal$id --span 64 --largest 256 --seed $id \
			--mix read=480,write=480,fua=10,flush=2,zero=14,discard=14
	done
	while [ $SECONDS -lt $end ]; do
		change=${changes[RANDOM % ${#changes[@]}]}
		put "${change%=*}" "${change#*=}" $((RANDOM % 3))
		[ $((RANDOM % 50)) != 0 ] || echo 2 >/proc/sys/vm/drop_caches
		sleep 0.5
	done
	load_advances
	stop_loads
	for id in 0 1 2; do
		assert "$(get state $id) $(counter io_errors $id)" = "ok 0"
		remove $id
		testkit verify "${disks[id]}" journal$id
	done
	written=$(cat journal? | wc -l)
	rm journal?
}

RANDOM=1
soak 20
remember_memory
soak 1200
note "$written writes, zeroings and flushes"
memory_is_back 512 1024
