# shellcheck shell=bash
# Paths and helpers shared by the set-up, build and guest scripts.

TOP=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# Downloads, toolchains and kernels, shared by every checkout.
CACHE=${RCACHE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rcache}
# What is built from this checkout.
BUILD=$CACHE/build/$(printf %s "$TOP" | sha256sum | cut -c1-12)
SUITE=trixie
# The suite's own kernel, which has no Rust.
OLDEST_SERIES=6.12
# The guest's architecture, as Debian names it. What depends on it has this suffix.
GUEST_ARCH=${RCACHE_ARCH:-amd64}
case $GUEST_ARCH in
amd64) SUFFIX='' CROSS='' KERNEL=stock ;;
arm64) SUFFIX=-arm64 CROSS=aarch64-linux-gnu- KERNEL=$OLDEST_SERIES ;;
*) echo "RCACHE_ARCH is amd64 or arm64, not $GUEST_ARCH" >&2; exit 1 ;;
esac
# A Debian root with the kernel's toolchain. Unless that cross-compiles, it is the guest's user space too.
ROOT=$CACHE/root$SUFFIX
GUEST_ROOT=$ROOT${CROSS:+-guest}
# The kernel to use: "stock", a series such as "6.12", or "debug".
KERNEL=${RCACHE_KERNEL:-$KERNEL}
KERNEL_ID=$KERNEL$SUFFIX
KERNEL_DIR=$CACHE/kernels/$KERNEL_ID
export TOP CACHE BUILD ROOT GUEST_ROOT SUITE OLDEST_SERIES GUEST_ARCH KERNEL KERNEL_ID KERNEL_DIR
export PATH=$PATH:/usr/sbin:/sbin

say() { printf '%s\n' "$*" >&2; }

die() {
	say "${0##*/}: $*"
	exit 1
}

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# in_root COMMAND...: runs COMMAND in the Debian root, where the cache, the
# checkout and the working directory keep their paths.
in_root() {
	local map=()
	[ "$(id -u)" = 0 ] || map=(--map-root-user)
	# shellcheck disable=SC2016 # The inner shell expands these.
	unshare "${map[@]}" --mount bash -ec '
		for dir in /dev /proc "$CACHE" "$TOP"; do
			mkdir -p "$ROOT$dir"
			mount --rbind "$dir" "$ROOT$dir"
		done
		cwd=$PWD
		[ -d "$ROOT$cwd" ] || cwd=/
		exec chroot "$ROOT" env -C "$cwd" -u MAKEFLAGS -u MAKELEVEL -u TMPDIR \
			PATH=/usr/sbin:/usr/bin LC_ALL=C.UTF-8 "$@"
	' in_root "$@"
}

# watched TITLE LOG COMMAND...: runs COMMAND with its output in LOG, and
# reports the time and the log's last line while it lasts. The status goes to
# $outcome, because a caller that tested it would turn `set -e` off in COMMAND.
watched() {
	local title=$1 log=$2 start=$SECONDS pid ticks=0
	shift 2
	outcome=0
	mkdir -p "$(dirname "$log")"
	(set -e; "$@") >"$log" 2>&1 </dev/null &
	pid=$!
	# A background job ignores the terminal's interrupt, so pass it on.
	trap 'kill_tree "$pid"; exit 130' INT TERM
	while kill -0 "$pid" 2>/dev/null; do
		sleep 0.1
		ticks=$((ticks + 1))
		if [ "$ticks" = 30 ]; then
			say "==> $title"
		elif [ $((ticks % 150)) = 0 ]; then
			say "    $((SECONDS - start)) s: $(tail -n 1 "$log" | tr -d '\r' | cut -c1-90)"
		fi
	done
	trap - INT TERM
	wait "$pid" || outcome=$?
}

# progress TITLE LOG COMMAND...: the same, for a step that has to succeed.
progress() {
	watched "$@"
	[ "$outcome" != 0 ] || return 0
	tail -n "${LOG_LINES:-60}" "$2" >&2
	die "failed: $1 (full log: $2)"
}

# kill_tree PID: ends a process of ours and its descendants.
kill_tree() {
	local child children
	children=$(cat /proc/"$1"/task/*/children 2>/dev/null) || true
	kill "$1" 2>/dev/null || true
	for child in $children; do kill_tree "$child"; done
}

# step NAME KEY TITLE COMMAND...: runs COMMAND unless it has already succeeded
# for KEY. The stamp is written last, so an interrupted step runs again, and
# a lock makes other checkouts wait for it.
step() {
	local name=$1 key=$2 title=$3 stamp=$CACHE/stamps/$1 lock
	shift 3
	[ "$(cat "$stamp" 2>/dev/null)" != "$key" ] || return 0
	mkdir -p "$CACHE/stamps"
	exec {lock}>"$stamp.lock"
	flock -n "$lock" || { say "==> Waiting for another set-up: $title"; flock "$lock"; }
	if [ "$(cat "$stamp" 2>/dev/null)" != "$key" ]; then
		rm -f "$stamp"
		progress "$title" "$CACHE/logs/$name.log" "$@"
		printf '%s\n' "$key" >"$stamp"
	fi
	exec {lock}>&-
}

# digest FILE...: a short key for the files' contents.
digest() { cat "$@" | sha256sum | cut -c1-16; }

# archive DIRECTORY: prints it as an initramfs.
archive() { (cd "$1" && find . | cpio --quiet -o -H newc -R 0:0); }

# make_image DIRECTORY IMAGE: packs a directory as an ext4 image for guests.
make_image() {
	local size
	size=$(du -sxm "$1" | cut -f1)
	rm -f "$2.new"
	mke2fs -q -t ext4 -O ^has_journal -d "$1" "$2.new" $((size * 5 / 4 + 64))M
	mv "$2.new" "$2"
}

# unpack_packages DIRECTORY PACKAGE...: unpacks the guest's packages into DIRECTORY/tree, with
# what they need beyond the root, and runs none of their scripts. A root that
# cross-compiles has nothing of the guest's.
unpack_packages() {
	local dir=$1 deb
	shift
	local apt=(apt-get -o Dir::State::lists="$dir/lists" -o Dir::Cache="$dir"
		-o Dir::Cache::archives="$dir/debs" -o Debug::NoLocking=1)
	[ -z "$CROSS" ] ||
		apt+=(-o APT::Architecture="$GUEST_ARCH" -o APT::Architectures="$GUEST_ARCH" -o Dir::State::status=/dev/null)
	rm -rf "$dir"
	mkdir -p "$dir"/{debs/partial,lists/partial,tree}
	in_root "${apt[@]}" update
	in_root "${apt[@]}" install -y --download-only "$@"
	for deb in "$dir"/debs/*.deb; do [ ! -e "$deb" ] || dpkg-deb -x "$deb" "$dir/tree"; done
	rm -rf "${dir:?}"/{debs,lists,*.bin}
}

# The arguments of `cargo test` for the checks of weak memory. They build for longer than they run.
# shellcheck disable=SC2034 # Other scripts use it.
LOOM_TESTS=(-p rcache-host --features loom --test weak_memory
	--config=profile.dev.package.rcache-{engine,host}.opt-level=0)

# Whether the host has a cargo that is new enough for the workspace.
host_has_cargo() {
	local version
	version=$(cargo --version 2>/dev/null) || return 1
	version=${version#cargo }
	printf '1.85\n%s\n' "${version%% *}" | sort -CV
}

# run_cargo ARGUMENT...: the host's cargo if it will do, or else the root's.
run_cargo() {
	if host_has_cargo; then
		host_packages cc:build-essential
		CARGO_TARGET_DIR=$BUILD/target cargo "$@"
	else
		root_cargo "$@"
	fi
}

# root_cargo ARGUMENT...: trusts the certificate authorities that the host does.
root_cargo() {
	local trusted=${CARGO_HTTP_CAINFO:-${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}}
	"$TOP/scripts/setup"
	[ -f "$trusted" ] || trusted=$ROOT/etc/ssl/certs/ca-certificates.crt
	install -D -m 644 "$trusted" "$BUILD/authorities.crt"
	CARGO_HTTP_CAINFO=$BUILD/authorities.crt CARGO_TARGET_DIR=$BUILD/target CARGO_HOME=$CACHE/cargo \
		in_root cargo "$@"
}

# host_packages COMMAND:PACKAGE...: installs each package whose command is missing.
host_packages() {
	local pair missing=()
	for pair; do
		command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
	done
	[ ${#missing[@]} != 0 ] || return 0
	command -v apt-get >/dev/null || die "install these first: ${missing[*]}"
	as_root true
	progress "Installing ${missing[*]}" "$CACHE/logs/host.log" apt_install "${missing[@]}"
}

apt_install() {
	as_root dpkg --configure -a
	# One unreachable third-party source must not stop the installation.
	as_root apt-get update || true
	as_root env DEBIAN_FRONTEND=noninteractive \
		apt-get -o DPkg::Lock::Timeout=600 install -y --no-install-recommends "$@"
}

# The Debian archive that the host's apt uses.
debian_mirror() {
	local uri=${RCACHE_MIRROR:-}
	# shellcheck disable=SC2016 # apt expands the format.
	[ -n "$uri" ] || uri=$(apt-get indextargets --format '$(REPO_URI)' \
		'Origin: Debian' 'Label: Debian' 'Identifier: Packages' | sed -n 1p)
	case $uri in
	mirror+file:*) grep -m 1 -o '^[a-z]*://[^[:space:]]*' "${uri#mirror+file:}" ;;
	?*) printf '%s\n' "$uri" ;;
	*) return 1 ;;
	esac
}
