# shellcheck shell=bash
# What the scripts that run benchmarks share. Each has its own `usage`.
# shellcheck source=scripts/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../../scripts/lib.sh"

BENCH=$TOP/qemu/bench

# choose 'ALL...' [NAME]...: sets $names to the benchmarks that the user asked for.
choose() {
	local all=$1 word
	shift
	for word; do
		case $word in
		-h | --help) usage; exit ;;
		*) [[ " $all " == *" $word "* ]] || die "no benchmark is called $word; see --help" ;;
		esac
	done
	# shellcheck disable=SC2034 # For the caller.
	read -ra names <<<"${*:-$all}"
}

# guest_with DIRECTORY OPTION...: qemu/run, with that directory's lib.sh in the guest.
guest_with() { "$TOP/qemu/run" --file "$BENCH/lib/guest.sh" --file "$BENCH/$1/lib.sh" "${@:2}"; }
