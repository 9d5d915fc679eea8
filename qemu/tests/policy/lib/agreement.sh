# shellcheck shell=bash
# Compares the module with `rcachectl simulate` on the file "iolog".

# close TITLE A B LIMIT: two ratios may differ by LIMIT.
close() {
	awk -v a="$2" -v b="$3" -v limit="$4" 'BEGIN {exit !((a - b) ^ 2 <= limit ^ 2)}' ||
		fail "$1: $2 in the module, $3 in the simulator"
}

# agree DISK SIZE POLICY PREFETCH [FIO OPTION]...: replays the log and compares
# the hit ratios, which may differ by $TOLERANCE. It leaves the estimated curve
# in the file "curve".
agree() {
	local counters=(read_hits write_hits read_misses write_misses) name before=() after=() real simulated
	create "backing=$1" "size=$2" "policy=$3" "prefetch=$4"
	put drop 1
	put hit_curve 0
	for name in "${counters[@]}"; do before+=("$(counter "$name")"); done
	fio --name=replay --read_iolog=iolog --direct=1 --ioengine=psync --gtod_reduce=1 --output=/dev/null "${@:5}"
	for name in "${counters[@]}"; do after+=($(($(counter "$name") - before[${#after[@]}]))); done
	get hit_curve >curve
	remove
	real=$(awk '{printf "%.3f", ($1 + $2) / ($1 + $2 + $3 + $4)}' <<<"${after[*]}")
	simulated=$(rcachectl simulate iolog --size "$2" --policy "$3" --prefetch "$4" --json | jq '1 - .miss_ratio')
	note "$3, prefetch $4: hit ratio $real in the module, $(printf %.3f "$simulated") in the simulator"
	close "$3 with prefetch $4" "$real" "$simulated" "${TOLERANCE:-0.02}"
}

# curve_agrees POLICY: compares the file "curve" with a simulation of each size.
curve_agrees() {
	local bytes estimated simulated
	assert "$(wc -l <curve)" -ge 6
	rcachectl simulate iolog --size "$(cut -d ' ' -f 1 curve | paste -sd ,)" --policy "$1" --prefetch off --json |
		jq '.[] | 1 - .miss_ratio' | paste -d ' ' curve - >both
	note "$1: the curve is off by at most $(awk '{d = ($2 - $3) ^ 2} d > most {most = d} END {printf "%.3f", sqrt(most)}' both)"
	while read -r bytes estimated simulated; do close "the curve at $bytes" "$estimated" "$simulated" 0.03; done <both
}
