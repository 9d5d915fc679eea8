# shellcheck shell=bash
# Describes the interface in a guest, by using it. Each line of the description
# is one fact that stands by itself, so an addition changes no other line.
. "$TESTS/rcachectl/lib/ctl.sh"

PACKAGING=/opt/rcache/bin/packaging
TIER_SERVER=127.0.0.1:4420 MIRROR_SERVER=127.0.0.1:4421

# Each line of the list has a pair, the file that must then show its value or "-",
# and "mirror" if the pair needs one.
describe_create() {
	local pair file needs log
	truncate -s 9M create.log
	log=$(losetup --find --show create.log)
	while read -r pair file needs; do
		echo "backing=/dev/vda size=2M $pair ${needs:+$needs=$log}" >$CONTROL/create || continue
		if [ "$file" = - ] || is "$file" = "${pair#*=}"; then echo "create $pair"; fi
		remove
	done < <(
		printf '%s\n' 'id=0 -' 'pool=vms pool' 'mirror=none mirror'
		printf 'mode=%s mode\n' "${MODES[@]}"
		printf 'policy=%s policy\n' lru s3fifo hotspot adaptive
		printf 'prefetch=%s prefetch\n' off sequential markov both
		printf 'mirror_sync=%s mirror_sync mirror\n' write flush
		printf 'recover=%s - mirror\n' 0 1 force discard
		printf 'reservations=%s - mirror\n' auto off
	)
	# The disk has no reservations, and the errno tells that from an unknown word.
	refused EOPNOTSUPP $CONTROL/create "backing=/dev/vda size=2M mirror=$log reservations=require"
	echo "create reservations=require"
	losetup --detach "$log"
}

# describe_value FILE TEXT: the kind of each word in the first line.
describe_value() {
	local word place=0
	for word in ${2%%$'\n'*}; do
		if [[ $word =~ ^[0-9]+$ ]]; then
			word=INTEGER
		elif [[ $word =~ ^[0-9]+\.[0-9]+$ ]]; then
			word=FRACTION
		elif [[ $word == /dev/* ]]; then
			word=NODE
		fi
		echo "sysfs $1 column $((++place)) is $word"
	done
}

# describe_choice FILE TEXT: the words that it shows, and those that can be chosen.
describe_choice() {
	local words word before
	before=$(get "$1")
	read -ra words <<<"${2//[][]/}"
	for word in "${words[@]}"; do
		echo "sysfs $1 shows the choice $word"
		if echo "$word" >"/sys/block/rcache0/rcache/$1" && is "$1" = "$word"; then
			echo "sysfs $1 takes the choice $word"
		fi
	done
	put "$1" "$before"
}

describe_sysfs() {
	local dir=/sys/block/rcache0/rcache file mode text
	find $CONTROL/ -type f -printf 'sysfs kernel/%P has mode %m\n'
	find $dir/ -type f -printf '%P %m\n' >files
	while read -r file mode; do
		echo "sysfs $file has mode $mode"
		[ "$mode" != 200 ] || continue
		text=$(<"$dir/$file")
		[[ $text == *\[*\]* ]] || describe_value "$file" "$text"
	done <files
	# These come second, because a change of policy or mode empties other files.
	while read -r file mode; do
		[ "$mode" = 644 ] || continue
		text=$(<"$dir/$file")
		if [[ $text == *\[*\]* ]]; then
			describe_choice "$file" "$text"
		elif [[ $text =~ ^[0-9]+$|^auto$|^write ]] && echo "$text" >"$dir/$file" && is "$file" = "$text"; then
			echo "sysfs $file takes what it shows"
		fi
	done <files
	[ ! /sys/block/rcache0/queue/write_cache -ef $dir/write_cache ] || echo "sysfs queue/write_cache is write_cache"
}

# keep_json TITLE ARGUMENT...: a command's JSON, for `describe_json`.
keep_json() { rcachectl "${@:2}" --json >"json/$1"; }

# The path and type of every value. All elements of an array have the path [].
describe_json() {
	jq -r '
		def kind: if type == "number" and (tojson | test("^[0-9]+$")) then "integer" else type end;
		path(..) as $path
		| ($path | map(if type == "number" then "[]" else ".\(.)" end) | add // ".") as $name
		| "\(input_filename | sub("/"; " ")): \($name) is \(getpath($path) | kind)"' json/*
}

describe_metrics() {
	rcachectl metrics | awk -F '[ {}]' '
		$2 == "TYPE" { print "metric", $3, "is a", $4 }
		$1 != "#" {
			count = split($2, labels, ",")
			for (i = 1; i <= count; i++) { sub(/=.*/, "", labels[i]); print "metric", $1, "has the label", labels[i] }
		}'
}

describe_units() {
	local unit
	for unit in "$PACKAGING"/systemd/*.service; do
		sed -nE "s/^(Exec(Start|Stop|Reload))=.*/unit ${unit##*/} has \1/p" "$unit"
	done
}

# Runs each action of the agent without parameters, so no cache may exist.
describe_agent() {
	local action status
	"$PACKAGING/ocf-agent" meta-data | python3 -c '
import sys, xml.etree.ElementTree as xml
agent = xml.parse(sys.stdin).getroot()
for parameter in agent.iter("parameter"):
    print("agent parameter", parameter.get("name"), "is", "required" if parameter.get("required") == "1" else "optional")
    for key, value in parameter.find("content").items():
        print("agent parameter", parameter.get("name"), "has", key, value)
for action in agent.iter("action"):
    print("agent action", action.get("name"), "is offered")' >agent
	cat agent
	grep -o 'OCF_RESKEY_[a-z_]\+' "$PACKAGING/ocf-agent" | sed 's/OCF_RESKEY_\(.*\)/agent parameter \1 is read/'
	sed -n 's/^agent action \([^ ]*\).*/\1/p' agent | while read -r action; do
		status=0
		"$PACKAGING/ocf-agent" "$action" &>/dev/null || status=$?
		echo "agent action $action exits with $status if nothing is set up"
	done
}

# A stream for the prefetcher, and scattered reads for the tier and the curve.
read_some() {
	local page
	{
		for page in {0..31}; do echo "pread -q $((8192 + page * 4))k 4k"; done
		for page in {0..511}; do echo "pread -q $((page * 389 % 1024 * 4))k 4k"; done
	} | xfs_io -dr /dev/rcache0
}

# shows CONDITION TITLE ARGUMENT...: keeps a command's JSON, and tests it with jq.
# The module samples and works in the background, so callers retry until the condition holds.
shows() {
	keep_json "${@:2}"
	jq -e "$1" "json/$2" >/dev/null
}

shows_after_reads() { read_some && shows "$@"; }

# A ratio is null unless its interval had something to count.
keep_json_of_busy_top() {
	touch reading
	while [ -e reading ]; do read_some; done &
	eventually shows '.[0] | .read_hit_ratio and .prefetch_accuracy and .tier_hit_ratio' top top --interval 0.5 --count 1
	rm reading
	wait $!
}

# A row has one to three successors, and reads leave any number. This leaves a single row, with three.
teach_a_full_row() {
	# A table of another shape starts empty.
	put markov_cluster $(($(get markov_cluster) * 2))
	put markov_learn '0 4096 4096 3 8192 4096 2 12288 4096 1'
}

# A cache with nothing attached, so that what may be null is null.
use_a_bare_cache() {
	rcachectl create /dev/vda --size 1M
	eventually shows '.[0].read_iops == 0' 'top, idle' top --interval 0.01 --count 1
	eventually shows_after_reads 'any(.miss_causes[]; .setting == null)' 'status CACHE, bare' status rcache0
	rcachectl remove rcache0
}

# A cache with one of everything, so that nothing is null or empty. It stays.
use_a_full_cache() {
	keep_json serve-memory serve-memory --listen $TIER_SERVER --size 9M --allow "$(</etc/nvme/hostnqn)"
	rcachectl serve-memory --listen $MIRROR_SERVER --size 9M --allow-any-host
	touch rcache.toml
	rcachectl create /dev/disk/by-id/virtio-disk-a --size 1M --pool vms --save --config rcache.toml
	rcachectl tier add rcache0 $TIER_SERVER
	rcachectl mirror attach rcache0 $MIRROR_SERVER
	rcachectl set rcache0 mode=writeback mirror_timeout_ms=60000 tier_deadline_ms=60000
	rcachectl pin rcache0 0 64K
	keep_json_of_busy_top
	eventually shows_after_reads '.curve != [] and (.miss_causes | map(.setting) | any and any(not))' advise advise rcache0
	keep_json list list
	keep_json status status
	keep_json 'status CACHE' status rcache0
	keep_json set set rcache0
	keep_json 'pin --list' pin --list rcache0
	keep_json 'tier list' tier list
	keep_json 'mirror inspect' mirror inspect $MIRROR_SERVER
	keep_json 'serve-memory --list' serve-memory --list
	keep_json check check --config rcache.toml
	printf '%s\n' '0 8 0 1' '8 8 0 2' '0 8 0 3' >trace
	keep_json simulate simulate trace --format arc --size 1M
	keep_json 'simulate, a sweep' simulate trace --format arc --size 1M,2M
	teach_a_full_row
}

take_the_full_cache_apart() {
	rcachectl unpin rcache0 0 64K
	rcachectl advise rcache0 --reset
	rcachectl flush rcache0 --drop
	rcachectl tier remove rcache0 $TIER_SERVER
	rcachectl mirror detach rcache0
	rcachectl stop --config rcache.toml
	rcachectl serve-memory --listen $TIER_SERVER --stop
	rcachectl serve-memory --listen $MIRROR_SERVER --stop
}

describe_interface() {
	mkdir json
	count_exactly
	describe_units
	describe_agent
	describe_create
	use_a_bare_cache >&2
	use_a_full_cache >&2
	describe_json
	describe_metrics
	describe_sysfs
	# A client finds its export again by this name, after the server has been upgraded.
	echo "export on $TIER_SERVER is $(jq -r .nqn json/serve-memory)"
	take_the_full_cache_apart >&2
}
