# shellcheck shell=bash
# For RCACHE_ARCH=arm64. The Debian root then is the host's architecture with a cross
# toolchain, and the guest has a root of its own, whose programs the host cannot run.

# shellcheck disable=SC2034 # scripts/setup installs them.
CROSS_PACKAGES=(build-essential gcc-aarch64-linux-gnu libc6-dev-arm64-cross rustc rust-src rust-clippy rustfmt
	cargo libstd-rust-dev:arm64 bindgen dwarves kmod xz-utils ca-certificates qemu-system-arm)
# What mmdebstrap would have installed unasked.
BASE_PACKAGES=(base-files bash coreutils dash diffutils findutils grep gzip libc-bin mawk sed tar util-linux kmod xz-utils)

# Unpacks the guest's packages, and does by hand the little that their scripts are needed for.
make_foreign_root() {
	local packages name
	read -ra packages < <(sed -n '/^# The guest/,$s/^[a-z].*/&/p' "$TOP/scripts/packages.txt" | xargs)
	unpack_packages "$GUEST_ROOT.new" "${BASE_PACKAGES[@]}" "${packages[@]}"
	rm -rf "$GUEST_ROOT"
	mv "$GUEST_ROOT.new/tree" "$GUEST_ROOT"
	rm -rf "$GUEST_ROOT.new" "$GUEST_ROOT"/usr/share/{doc,locale,man}
	cd "$GUEST_ROOT" || return
	mkdir -p etc/nvme mnt opt usr/lib/modules
	ln -s mawk usr/bin/awk
	for name in passwd group nsswitch.conf; do cp "$ROOT/etc/$name" etc/; done
	echo "nqn.2014-08.org.nvmexpress:uuid:$(</proc/sys/kernel/random/uuid)" >etc/nvme/hostnqn
	cut -d: -f3 etc/nvme/hostnqn >etc/nvme/hostid
}
