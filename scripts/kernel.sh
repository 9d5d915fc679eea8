# shellcheck shell=bash
# Fetches and prepares kernels. A kernel's directory ends up holding:
#   release      what `uname -r` prints
#   obj/         a tree that modules build against: for a series, Debian's headers as a
#                server has them; for "stock" and "debug", one with Rust metadata
#   vmlinuz      the kernel
#   modules.img  its /usr/lib/modules
#   boot.cpio    busybox and the modules that reach the root disk

SUPPORTED_SERIES=(7.3 7.2)
BOOT_MODULES=(virtio_pci virtio_scsi virtio_blk virtio_console sd_mod ext4 overlay)
# KASAN knows of every allocation, but checks the accesses only of the module and
# of these parts of the debug kernel, which are handed its memory. Checking all of
# the kernel makes an emulated guest some 40 times slower.
SANITIZED=(block/% drivers/{block,md,nvme,scsi}/% fs/{kernfs,sysfs}/% rust/% mm/{mempool,shrinker}.o
	kernel/{kthread,notifier,workqueue}.o kernel/locking/{mutex,spinlock_debug}.o kernel/time/{hrtimer,timer}.o
	lib/{kobject,list_debug,timerqueue}.o lib/crc/%)

# Prints "VERSION RELEASE" for the newest complete kernel of a series.
newest_kernel() {
	local version release
	for version in $(in_root apt-cache madison "linux-source-$1" | awk '{print $3}' | sort -rV); do
		release=$(in_root apt-cache pkgnames "linux-binary-${version%%-*}+" |
			sed -n 's/^linux-binary-\([^-]*-amd64\)$/\1/p' | sort -V | tail -n 1)
		if [ -n "$release" ]; then
			echo "$version $release"
			return 0
		fi
	done
	return 1
}

# Prints "SERIES VERSION RELEASE" for the stock kernel.
choose_kernel() {
	local series found any
	mapfile -t any < <(in_root apt-cache pkgnames linux-source- | cut -d- -f3 | sort -rV)
	for series in "${SUPPORTED_SERIES[@]}" "${any[@]}"; do
		if found=$(newest_kernel "$series"); then
			echo "$series $found"
			return 0
		fi
	done
	die "$SUITE-backports has no kernel"
}

fetch_kernel() {
	local choice series version release deb
	in_root apt-get update
	choice=$(choose_kernel)
	read -r series version release <<<"$choice"
	rm -rf "$KERNEL_DIR"
	mkdir -p "$KERNEL_DIR"/{debs,unpacked,src}
	cd "$KERNEL_DIR/debs" || return
	in_root apt-get download "linux-source-$series=$version" linux-{binary,modules,headers}-"$release"
	for deb in *.deb; do dpkg-deb -x "$deb" ../unpacked; done
	cd .. || return
	tar -xf "unpacked/usr/src/linux-source-$series.tar.xz" -C src --strip-components=1
	rm "unpacked/usr/src/linux-source-$series.tar.xz" debs/linux-source-*
	cp "$(find unpacked -type f -name 'vmlinuz*' | head -n 1)" vmlinuz
	echo "$release" >release
}

# Fetches the newest kernel of the series $KERNEL, with its headers and no source.
fetch_series() {
	local release deb packages
	in_root apt-get update
	release=$(in_root apt-cache search --names-only "^linux-headers-$KERNEL\\." |
		sed -n "s/^linux-headers-\\([^- ]*-$GUEST_ARCH\\) .*/\\1/p" | sort -V | tail -n 1)
	[ -n "$release" ] || die "$SUITE and its backports have no kernel for RCACHE_KERNEL=$KERNEL"
	# Later series have split the image's package in three.
	mapfile -t packages < <(in_root apt-cache search --names-only "^linux-(image|base|binary|modules|headers)-${release//+/.}\$" |
		sed "s/ .*/:$GUEST_ARCH/")
	packages+=("linux-headers-${release%-*}-common" "linux-kbuild-${release%-*}")
	rm -rf "$KERNEL_DIR"
	mkdir -p "$KERNEL_DIR"/{debs,unpacked}
	cd "$KERNEL_DIR/debs" || return
	in_root apt-get download "${packages[@]}"
	for deb in *.deb; do dpkg-deb -x "$deb" ../unpacked; done
	cd .. || return
	ln -s "unpacked/usr/src/linux-headers-$release" obj
	# The headers expect to be installed.
	sed -i -E "s|([ =])/usr/src/|\1$PWD/unpacked/usr/src/|" obj/Makefile
	cp "$(find unpacked -type f -name 'vmlinuz*' | head -n 1)" vmlinuz
	echo "$release" >release
}

# Debian's headers lack the Rust metadata. The same source, configuration and
# compiler give the same metadata again, without building the kernel.
prepare_stock_kernel() {
	local release headers
	release=$(cat "$KERNEL_DIR/release")
	headers=$KERNEL_DIR/unpacked/usr/src/linux-headers-$release
	cd "$KERNEL_DIR" || return
	rm -rf obj
	mkdir obj
	cp "$headers/.config" obj/
	in_root make -C src O="$PWD/obj" olddefconfig
	in_root make -C obj -j"$(nproc)" KERNELRELEASE="$release" modules_prepare
	cp "$headers/Module.symvers" obj/
}

build_debug_kernel() {
	local src=$CACHE/kernels/stock/src config=$TOP/qemu/debug.config missing
	mkdir -p "$KERNEL_DIR/obj"
	cd "$KERNEL_DIR" || return
	in_root make -C "$src" O="$PWD/obj" LLVM=1 KCONFIG_ALLCONFIG="$config" allnoconfig
	missing=$(grep '^CONFIG' "$config" | grep -vxFf obj/.config) || true
	[ -z "$missing" ] || die "the debug kernel lacks: $missing"
	in_root make -C obj LLVM=1 -j"$(nproc)" "KASAN_SANITIZE=\$(if \$(filter ${SANITIZED[*]},\$@),y,n)" bzImage modules
	rm -rf unpacked
	in_root make -C obj LLVM=1 INSTALL_MOD_PATH="$PWD/unpacked/usr" INSTALL_MOD_STRIP=1 modules_install
	cp obj/arch/x86/boot/bzImage vmlinuz
	cp obj/include/config/kernel.release release
}

pack_kernel() {
	cd "$KERNEL_DIR" || return
	ln -sfn usr/lib unpacked/lib
	in_root depmod -b "$PWD/unpacked" "$(cat release)"
	make_image unpacked/usr/lib/modules modules.img
}

# Emulation makes the signatures and type information of modules cost seconds at
# every boot. objcopy drops both.
pack_boot_files() {
	local module name
	cd "$KERNEL_DIR" || return
	rm -rf boot
	mkdir -p boot/{bin,modules}
	cp "$GUEST_ROOT/usr/bin/busybox" boot/bin/
	: >boot/modules/order
	for module in $(in_root modprobe -d "$PWD/unpacked" -S "$(cat release)" -a --show-depends "${BOOT_MODULES[@]}" |
		awk '$1 == "insmod" && !seen[$2]++ {print $2}'); do
		name=$(basename "${module%.xz}")
		xz -dcf "$module" >"boot/modules/$name"
		in_root "${CROSS}objcopy" --remove-section=.BTF "boot/modules/$name"
		echo "$name" >>boot/modules/order
	done
	archive boot >boot.cpio
	rm -rf boot
}

setup_kernel() {
	local key
	[ -d "$KERNEL_DIR" ] || rm -f "$CACHE/stamps/kernel-$KERNEL_ID"-{fetch,build,pack,boot}
	# Rust metadata is only readable by the compiler that wrote it.
	key=$(digest "$ROOT"/usr/bin/rustc)
	if [ "$KERNEL" = debug ]; then
		RCACHE_KERNEL=stock "$TOP/scripts/setup"
		key+=$(digest "$TOP/qemu/debug.config" "$CACHE/kernels/stock/release" <(echo "${SANITIZED[*]}"))
		step kernel-debug-build "$key" "Building the debug kernel (30 minutes or more on 2 cores)" \
			build_debug_kernel
	elif [ "$KERNEL" != stock ]; then
		step "kernel-$KERNEL_ID-build" "headers $key" "Fetching Debian's Linux $KERNEL" fetch_series
		key+=$(cat "$KERNEL_DIR/release")
	else
		step "kernel-$KERNEL_ID-fetch" "$key" "Fetching Debian's kernel" fetch_kernel
		key+=$(cat "$KERNEL_DIR/release")
		[[ " ${SUPPORTED_SERIES[*]} " == *" $(cut -d. -f1,2 "$KERNEL_DIR/release") "* ]] ||
			say "Trying Linux $(cat "$KERNEL_DIR/release"); rcache is tested on ${SUPPORTED_SERIES[*]} only"
		step "kernel-$KERNEL_ID-build" "$key" "Regenerating the kernel's Rust metadata (about 2 minutes)" \
			prepare_stock_kernel
	fi
	step "kernel-$KERNEL_ID-pack" "$key ${BOOT_MODULES[*]}" "Packing the kernel's modules" pack_kernel
	step "kernel-$KERNEL_ID-boot" "$key ${BOOT_MODULES[*]}" "Packing the initramfs" pack_boot_files
}
