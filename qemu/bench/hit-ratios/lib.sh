# shellcheck shell=bash
# What the experiments on hit ratios share, in the guest.
# shellcheck source=qemu/bench/lib/guest.sh
. /opt/rcache/bin/guest.sh

create() { echo "$*" >/sys/kernel/rcache/create; }
remove() { echo "rcache${1:-0}" >/sys/kernel/rcache/remove; }

# reads [N]: prints the pages of rcacheN that have hit, and those that have missed.
reads() { cat "/sys/block/rcache${1:-0}"/rcache/stats/read_{hits,misses} | xargs; }

# hit_ratio BEFORE [N]: since `reads` printed BEFORE.
hit_ratio() { awk '{print ($3 - $1) / ($3 - $1 + $4 - $2)}' <<<"$1 $(reads "${2:-0}")"; }

# random_reads OPTION...: one at a time on rcache0. Prints the milliseconds that they took.
random_reads() {
	fio --name=reads --filename=/dev/rcache0 --direct=1 --rw=randread --gtod_reduce=1 --output-format=json "$@" |
		jq '.jobs[0].read.runtime'
}
