# shellcheck shell=bash
# Instructions for a 4 KiB read miss in a full cache, over a disk that costs nothing.
# shellcheck source=qemu/bench/peers/lib.sh
. /opt/rcache/bin/lib.sh

# The pages that the cache has taken in so far.
admitted() {
	case $KIND in
	rcache) echo $(($(<$RCACHE/stats/evictions) + $(<$RCACHE/stats/cached_pages))) ;;
	dm-cache*) dmsetup status cached | awk '{print $13}' ;;
	bcache) lookups | awk '{print $2 - $1}' ;;
	dm-writecache) echo 0 ;;
	esac
}

READS=20000
for kind in ${KINDS:-rcache bcache dm-writecache dm-cache-cleaner dm-cache}; do
	# bcache keeps its superblock there. The rest is never written, so it takes no memory.
	null_disk empty 4096 memory_backed=1
	up "$kind" /dev/empty 32
	load=(--bs=4k --rw=randread --ioengine=psync --random_generator=tausworthe64)
	quiet_fio "${load[@]}" --number_ios=16384 --randseed=1
	before=$(admitted)
	run_fio "${load[@]}" --number_ios=$READS --randseed=2
	cached=$(($(admitted) - before))
	result "4 KiB read miss" "$kind" instructions "$(instructions)" "keeps $((100 * cached / READS))%; $HITS"
	# dm-cache passes most reads by, whatever its settings. The rest of its work went to the others.
	[ "$kind" != dm-cache-cleaner ] || passing=$(instructions)
	[ "$kind" != dm-cache ] || result "4 KiB read miss" "dm-cache, a read that it caches" instructions \
		"$(awk '{print $1 + ($2 - $1) * $3 / $4}' <<<"${passing:?} $(instructions) $READS $cached")" "by difference"
	down
done
