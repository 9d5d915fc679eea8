# shellcheck shell=bash
# What a test in the guest starts with. A function's last argument N, if it has
# one, picks /dev/rcacheN and is 0 by default.
# shellcheck source=qemu/tests/lib/common.sh
. "$TESTS/lib/common.sh"

# shellcheck disable=SC2034 # For the tests.
MODES=(writethrough writeback writearound passthrough) KiB=1024 MiB=$((1 << 20))
CONTROL=/sys/kernel/rcache

# create KEY=VALUE...: in the debug kernel, some allocations fail from here on.
create() {
	fail_some_allocations
	echo "$*" >$CONTROL/create || fail "create $*: $(<$CONTROL/last_error)"
}

# hold [N]: keeps the cache open until let_go or remove, since its last close destages.
hold() {
	[ -z "${holders[${1:-0}]:-}" ] || return 0
	local descriptor
	exec {descriptor}<"/dev/rcache${1:-0}"
	sleep 1d <&"$descriptor" >/dev/null 2>&1 &
	holders[${1:-0}]=$!
	disown $!
	exec {descriptor}<&-
}
holders=()

# let_go [N]
let_go() {
	local holder=${holders[${1:-0}]:-}
	[ -n "$holder" ] || return 0
	unset "holders[${1:-0}]"
	kill "$holder"
	while [ -e "/proc/$holder" ]; do sleep 0.01; done
}

# suspend_while_dirty NAME: suspends the disk of a held cache, and closes the cache. The close stops writing
# back after stall_ms, so the data stays dirty.
suspend_while_dirty() {
	put stall_ms 100
	dmsetup suspend --nolockfs "$1"
	let_go
}

# remove [N]
remove() {
	local number=${1:-0}
	let_go "${number%% *}"
	echo "rcache${1:-0}" >$CONTROL/remove || fail "remove: $(<$CONTROL/last_error)"
}

# get FILE [N]: prints a sysfs attribute. Of a list of choices, it prints only the selected word.
get() {
	local value
	value=$(<"/sys/block/rcache${2:-0}/rcache/$1")
	[[ ! $value =~ \[(.*)\] ]] || value=${BASH_REMATCH[1]}
	echo "$value"
}

# put FILE VALUE [N]
put() { echo "$2" >"/sys/block/rcache${3:-0}/rcache/$1" || fail "$1=$2: $(<$CONTROL/last_error)"; }

# counter NAME [N]: a file of stats/.
counter() { get "stats/$1" "${2:-0}"; }

# is FILE OPERATOR VALUE [N]: a condition for `eventually`.
is() { test "$(get "$1" "${4:-0}")" "$2" "$3"; }

# refused ERRNO PATH VALUE: writing VALUE must fail with ERRNO, which may be
# several joined by |, and leave a cause in last_error.
refused() {
	local -A text=([EINVAL]='Invalid argument' [ERANGE]='Numerical result out of range'
		[ENOENT]='No such file or directory' [ENOTBLK]='Block device required' [ENODEV]='No such device'
		[EBUSY]='Device or resource busy' [EEXIST]='File exists' [EOPNOTSUPP]='Operation not supported'
		[ENOMEM]='Cannot allocate memory' [ENOSPC]='No space left on device' [EIO]='Input/output error'
		[EUCLEAN]='Structure needs cleaning' [EMEDIUMTYPE]='Wrong medium type' [ESTALE]='Stale file handle'
		[EROFS]='Read-only file system')
	local errno
	! { echo "$3" >"$2"; } 2>/tmp/refusal || fail "$2 accepted '$3'"
	assert -n "$(<$CONTROL/last_error)"
	for errno in ${1//|/ }; do
		[[ $(</tmp/refusal) != *"write error: ${text[$errno]}" ]] || return 0
	done
	fail "expected $1 for '$3' in $2, but: $(</tmp/refusal) ($(<$CONTROL/last_error))"
}

# create_plain KEY=VALUE...: makes an empty /dev/rcache0 without prefetch, stream bypass or
# timed write-back, so that its counters depend on the test's requests alone.
create_plain() {
	create id=0 prefetch=off policy=lru "$@"
	count_exactly
	put sequential_cutoff 0
	put dirty_expire_ms 3600000
	# mirror/first-release-is-taken-over loads a module that lacks this file.
	[ ! -e /sys/block/rcache0/rcache/dirty_drain_ms ] || put dirty_drain_ms 0
	# Drops the pages that the kernel's partition scan has read.
	put drop 1
}

# read_at DEVICE OFFSET LENGTH [REQUEST]: direct reads, to standard output.
read_at() {
	dd if="$1" iflag=direct,skip_bytes,count_bytes skip="$2" count="$3" bs="${4:-$3}" status=none
}

# write_at DEVICE OFFSET FILE [REQUEST]: direct writes, with no flush. REQUEST
# must divide the file's size, because dd syncs after a short block.
write_at() {
	dd if="$3" of="$1" oflag=direct,seek_bytes conv=notrunc seek="$2" bs="${4:-$(stat -c %s "$3")}" status=none
}

# holds DEVICE OFFSET FILE: whether the device has the file's bytes there.
holds() { read_at "$1" "$2" "$(stat -c %s "$3")" 1M | cmp - "$3"; }

# random_file FILE SIZE
random_file() { head -c "$2" /dev/urandom >"$1"; }

# blank DEVICE...: zeroes a disk.
blank() {
	local device
	for device; do blkdiscard -qf "$device" 2>/dev/null; done
}

# disk_stat DEVICE FIELD: a counter of the block layer.
disk_stat() {
	local -A column=([reads]=0 [read_sectors]=2 [writes]=4 [written_sectors]=6 [discards]=11 [flushes]=15)
	local fields
	read -ra fields <"/sys/dev/block/$(stat -Lc %Hr:%Lr "$1")/stat"
	echo "${fields[${column[$2]}]}"
}

# meminfo FIELD: in KiB.
meminfo() { awk -v field="$1:" '$1 == field {print $2}' /proc/meminfo; }

# table NAME TABLE: changes a mapping at once, without freezing what is above it.
table() {
	dmsetup reload "$1" --table "$2"
	dmsetup resume --nolockfs "$1"
}

# mapped NAME DEVICE BEHAVIOUR [MS]: makes /dev/mapper/NAME, or changes it while
# it is in use. BEHAVIOUR is healthy, slow, failing or failing-writes.
mapped() {
	local table
	case $3 in
	healthy) table="linear $2 0" ;;
	slow) table="delay $2 0 $4" ;;
	failing) table=error ;;
	failing-writes) table="flakey $2 0 0 3600 1 error_writes" ;;
	*) fail "unknown behaviour $3" ;;
	esac
	table="0 $(blockdev --getsz "$2") $table"
	if [ -e "/dev/mapper/$1" ]; then
		table "$1" "$table"
	else
		dmsetup create "$1" --table "$table"
	fi
}

# start_load DEVICE JOURNAL [OPTION]...: `testkit exercise` in the background.
# Returns once it is writing.
start_load() {
	testkit exercise "$@" &
	loads+=("$!:$2")
	load_advances
}

# Waits until every load has completed more writes.
load_advances() {
	local load
	for load in "${loads[@]}"; do
		touch "${load#*:}"
		eventually has_advanced "${load%%:*}" "${load#*:}" $(($(wc -l <"${load#*:}") + 20))
	done
}

has_advanced() {
	kill -0 "$1" 2>/dev/null || fail "the load of $2 has ended"
	has_lines "$2" "$3"
}

# Stops every load, and fails if one saw wrong data or an error.
stop_loads() {
	local load
	for load in "${loads[@]}"; do
		kill "${load%%:*}" 2>/dev/null || true
		wait "${load%%:*}" || fail "the load of ${load#*:} failed"
	done
	loads=()
}
loads=()

# Fails if the kernel's messages on standard input show trouble.
check_messages() { ! grep -E -m 1 -A 70 -f /opt/rcache/trouble || fail "the kernel reported trouble"; }

# Prints the process ids of the module's threads.
cache_threads() { pgrep -P 2 rcache; }

# fail_allocations PERCENT: in the debug kernel, fails that share of the allocations that cannot sleep.
# Slabs that the module does not use are exempt, or a TCP connection would fail.
fail_allocations() {
	local fault
	for fault in /sys/kernel/debug/fail{slab,_page_alloc}; do
		[ -d "$fault" ] || continue
		echo 0 >"$fault/probability"
		echo 0 >"$fault/verbose"
		echo -1 >"$fault/times"
		echo N >"$fault/task-filter"
		echo Y >"$fault/ignore-gfp-wait"
		[ ! -e "$fault/min-order" ] || echo 0 >"$fault/min-order"
		[ ! -e "$fault/cache-filter" ] || echo Y >"$fault/cache-filter"
		echo "$1" >"$fault/probability"
	done
}

# The default rate for all tests.
fail_some_allocations() { fail_allocations 2; }

# Stops failing allocations until the next `create`, because a request whose allocation fails bypasses the cache.
count_exactly() { fail_allocations 0; }

# check_filesystem ext4|xfs DEVICE
check_filesystem() {
	local checker=(e2fsck -fn)
	[ "$1" = ext4 ] || checker=(xfs_repair -n)
	"${checker[@]}" "$2" >/tmp/fsck 2>&1 || fail "$1 on $2 is damaged: $(tail -n 30 /tmp/fsck)"
}
