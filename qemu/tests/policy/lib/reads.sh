# shellcheck shell=bash
# Read loads, and what they hit.

# random_reads OPTION...: fio on /dev/rcache0, one request at a time.
random_reads() {
	fio --name=reads --filename=/dev/rcache0 --direct=1 --rw=randread --ioengine=psync --gtod_reduce=1 \
		--output=/dev/null "$@"
}

# mark [N]: starts the span that hit_permille looks at.
mark() {
	marked_hits[${1:-0}]=$(counter read_hits "${1:-0}")
	marked_misses[${1:-0}]=$(counter read_misses "${1:-0}")
}

# hit_permille [N]: prints the hits per thousand pages read since `mark`.
hit_permille() {
	local hits misses
	hits=$(($(counter read_hits "${1:-0}") - marked_hits[${1:-0}]))
	misses=$(($(counter read_misses "${1:-0}") - marked_misses[${1:-0}]))
	echo $((1000 * hits / (hits + misses)))
}
