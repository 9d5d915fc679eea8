# shellcheck shell=bash
# Lays out the installed files under a directory, for packages and `make install` alike.

HERE=$TOP/scripts/packaging
VERSION=$(sed -n 's/^version = "\(.*\)"/\1/p' "$TOP/Cargo.toml")

# stage_tools DIR
stage_tools() {
	local usr=$1/usr ctl
	ctl=$("$TOP/scripts/build" rcachectl)
	install -Ds "$ctl" "$usr/bin/rcachectl"
	install -Dm 644 -t "$usr/lib/systemd/system" "$HERE"/systemd/*.service
	install -D -t "$usr/lib/systemd/system-generators" "$HERE/systemd/rcache-generator"
	install -Dm 644 -t "$usr/lib/udev/rules.d" "$HERE/63-rcache.rules"
	install -D -t "$usr/libexec/rcache" "$HERE"/{lvm-filter,grub-divert,grub-install}
	install -D "$HERE/initramfs/hook" "$usr/share/initramfs-tools/hooks/rcache"
	install -D "$HERE/initramfs/local-top" "$usr/share/initramfs-tools/scripts/local-top/rcache"
	install -D "$HERE/fsfreeze-hook" "$1/etc/qemu/fsfreeze-hook.d/rcache"
	install -D "$HERE/ocf-agent" "$usr/lib/ocf/resource.d/rcache/cache"
	# The manual keeps its folders and its charts, so that its links work.
	find "$TOP/Documentation" -type f -printf '%P\n' |
		xargs -I {} install -Dm 644 "$TOP/Documentation/{}" "$usr/share/doc/rcache-tools/{}"
	install -m 644 "$TOP/LICENSE" "$usr/share/doc/rcache-tools/copyright"

	# The program may have been built in the Debian root, against a newer C library.
	local generate=("$ctl" generate) pages=$BUILD/man
	host_has_cargo || generate=(in_root "${generate[@]}")
	rm -rf "$pages"
	"${generate[@]}" man "$pages"
	gzip -9n "$pages"/*
	install -Dm 644 -t "$usr/share/man/man8" "$pages"/*
	mkdir -p "$usr"/share/{bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
	"${generate[@]}" completions bash >"$usr/share/bash-completion/completions/rcachectl"
	"${generate[@]}" completions zsh >"$usr/share/zsh/vendor-completions/_rcachectl"
	"${generate[@]}" completions fish >"$usr/share/fish/vendor_completions.d/rcachectl.fish"
}

# stage_dkms DIR
stage_dkms() {
	local src=$1/usr/src/rcache-$VERSION
	install -D -t "$src" "$HERE"/dkms/dkms-{build,installed}
	sed "s/@VERSION@/$VERSION/" "$HERE/dkms/dkms.conf" >"$src/dkms.conf"
	(cd "$TOP" && find Kbuild rust/{driver,engine/src,standalone} -type f -exec install -Dm 644 {} "$src/{}" \;)
	chmod +x "$src"/rust/standalone/{configure,probe}
	install -Dm 644 "$TOP/LICENSE" "$1/usr/share/doc/rcache-dkms/copyright"
}
