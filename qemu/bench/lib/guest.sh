# shellcheck shell=bash
# What every benchmark has in its guest. Results are printed as JSON lines.
set -euo pipefail
shopt -s inherit_errexit

# shellcheck disable=SC2034 # For the benchmarks.
RCACHE=/sys/block/rcache0/rcache

# result WORK DEVICE UNIT VALUE [NOTE]
result() { printf '{"work":"%s","device":"%s","unit":"%s","value":%s,"note":"%s"}\n' "$1" "$2" "$3" "$4" "${5:-}"; }

# as_nobody COMMAND...: the databases refuse to run as root.
as_nobody() { env -C /tmp setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }

# sectors_read DISK
sectors_read() { awk '{print $3}' "/sys/block/$1/stat"; }

# make_null_disk NAME MIB [ATTRIBUTE=VALUE]...: makes /dev/NAME afresh.
make_null_disk() {
	local dir=/sys/kernel/config/nullb/$1 setting
	modprobe null_blk nr_devices=0
	mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
	[ ! -d "$dir" ] || rmdir "$dir"
	mkdir "$dir"
	for setting in "size=$2" "${@:3}" power=1; do echo "${setting#*=}" >"$dir/${setting%=*}"; done
}
