# shellcheck shell=bash
# Describes the guest to QEMU. Each add_* function extends the array $machine.

# The first sign of trouble stops the guest, so that the log ends at its cause.
STRICT_ARGS='panic=-1 oops=panic panic_on_warn=1 sysctl.kernel.hung_task_panic=1 sysctl.kernel.panic_on_rcu_stall=1'
# For the stacks of a guest that hangs.
STRICT_ARGS+=' sysrq_always_enabled'
# A busy host upsets the kernel's checks and calibration of its timers.
CLOCK_ARGS='no_timer_check tsc=reliable lpj=10000000'
QUICK_ARGS='mitigations=off cryptomgr.notests scsi_mod.scan=manual'

# bytes SIZE: 4K, 256m or 2GiB as a number.
bytes() {
	[[ ${1^^} =~ ^([0-9]+[KMGT]?)(I?B)?$ ]] && numfmt --from=iec "${BASH_REMATCH[1]}"
}

# QEMU's options take a comma doubled.
escaped() { printf %s "${1//,/,,}"; }

# /dev/kvm can open on a host where no guest runs, so boot one: a kernel that
# gets as far as missing its root file system works.
try_kvm() {
	local output
	output=$(timeout -s KILL 10 qemu-system-x86_64 -accel kvm -cpu host -smp 2 -m 512M -nodefaults \
		-display none -no-reboot -serial stdio -kernel "$KERNEL_DIR/vmlinuz" \
		-append 'console=ttyS0 quiet panic=-1') || true
	if [[ $output == *'Unable to mount root'* ]]; then echo kvm; else echo tcg; fi >"$CACHE/accel"
}

accelerator() {
	if [ -n "${RCACHE_ACCEL:-}" ]; then
		echo "$RCACHE_ACCEL"
	elif [ -w /dev/kvm ]; then
		step accel "$(uname -r)" "Trying KVM" try_kvm
		cat "$CACHE/accel"
	else
		echo tcg
	fi
}

# Before 8.1, QEMU can go on running code that another processor has just
# rewritten, and the guest then dies of an "int3" oops. The root's suite has a
# later one, which is also faster, and runs on the root's libraries.
avoid_old_emulator() {
	local version layer libraries=usr/lib/x86_64-linux-gnu
	read -r _ _ _ version _ < <(qemu-system-x86_64 --version)
	! printf '8.1\n%s\n' "$version" | sort -CV || return 0
	layer=$("$TOP/scripts/package-layer" qemu-system-x86)/tree
	# shellcheck disable=SC2034 # qemu/run starts it.
	qemu=(env "QEMU_MODULE_DIR=$layer/$libraries/qemu" "$ROOT/$libraries/ld-linux-x86-64.so.2"
		--library-path "$layer/$libraries:$ROOT/$libraries" "$layer/usr/bin/qemu-system-x86_64"
		-L "$layer/usr/share/qemu" -L "$layer/usr/share/seabios")
}

# add_arm64_board ICOUNT: its processors check branch targets and return addresses.
add_arm64_board() {
	local libraries=$ROOT/usr/lib/x86_64-linux-gnu
	# shellcheck disable=SC2034 # qemu/run starts it.
	qemu=(env "QEMU_MODULE_DIR=$libraries/qemu" "$libraries/ld-linux-x86-64.so.2" --library-path "$libraries"
		"$ROOT/usr/bin/qemu-system-aarch64" -L "$ROOT/usr/share/qemu")
	machine+=(-machine 'virt,gic-version=3' -cpu 'max,pauth-impdef=on,sve=off,sme=off')
	if [ -n "$1" ]; then machine+=(-accel tcg -icount 'shift=0,sleep=off'); else machine+=(-accel 'tcg,thread=multi'); fi
}

# add_board CPUS BYTES ICOUNT
add_board() {
	# The kernel's fast CRC-32C needs SSE 4.2 and PCLMULQDQ. AVX and ERMS would slow the emulation down.
	local emulated=qemu64,+ssse3,+sse4.1,+sse4.2,+pclmulqdq,+popcnt,+rdrand
	machine+=(-nodefaults -display none -no-reboot -smp "$1" -m "$(($2 >> 20))M")
	[ -z "$CROSS" ] || { add_arm64_board "$3"; return; }
	machine+=(-machine pc)
	if [ -n "$3" ]; then
		machine+=(-accel tcg -cpu "$emulated" -icount 'shift=0,sleep=off')
	elif [ "$(accelerator)" = kvm ]; then
		machine+=(-accel kvm -cpu host)
	else
		machine+=(-accel 'tcg,thread=multi' -cpu "$emulated")
		avoid_old_emulator
	fi
}

# add_kernel INITRD ARGUMENTS
add_kernel() {
	machine+=(-kernel "$KERNEL_DIR/vmlinuz" -initrd "$1"
		-append "console=ttyS0 loglevel=5 $STRICT_ARGS $CLOCK_ARGS $QUICK_ARGS $2")
}

# add_ports DIR SCRATCH INTERACTIVE: the monitor, and ttyS0 to ttyS3 for the
# console and the script's output, errors and exit status. Unlike virtio's
# ports, serial ones stay open across suspend and hibernation.
add_ports() {
	local port log
	log=$(escaped "$1/console.log")
	rm -f "$1"/{console.log,pid,qmp.in,qmp.out}
	mkfifo "$1"/qmp.{in,out}
	machine+=(-pidfile "$1/pid" -chardev "pipe,id=qmp,path=$(escaped "$1/qmp")" -mon 'qmp,mode=control')
	if [ -n "$3" ]; then
		machine+=(-chardev "stdio,id=console,signal=off,logfile=$log")
	else
		mkfifo "$2"/{stdout,stderr}
		machine+=(-chardev "file,id=console,path=$log")
	fi
	for port in stdout stderr status; do machine+=(-chardev "file,id=$port,path=$(escaped "$2/$port")"); done
	if [ -z "$CROSS" ]; then
		for port in console stdout stderr status; do machine+=(-serial "chardev:$port"); done
	else
		machine+=(-device 'pci-serial-4x,chardev1=console,chardev2=stdout,chardev3=stderr,chardev4=status')
	fi
}

# add_system_images IMAGE...: on SCSI, which leaves /dev/vd* to the user.
add_system_images() {
	local image lun=0
	machine+=(-device 'virtio-scsi-pci,num_queues=1')
	for image; do
		machine+=(-drive "if=none,id=system$lun,format=raw,readonly=on,file=$(escaped "$image")"
			-device "scsi-hd,drive=system$lun,scsi-id=0,lun=$lun")
		lun=$((lun + 1))
	done
}

# add_disk INDEX SIZE|FILE[,OPTION]... SCRATCH: the monitor knows /dev/vda as
# the device "vda" on the drive "drive-vda".
add_disk() {
	local letters=({a..x}) letter file size option options drive='' device='' serial
	letter=${letters[$1]:-}
	[ -n "$letter" ] || die "at most ${#letters[@]} disks"
	serial=disk-$letter
	IFS=, read -ra options <<<"$2"
	file=${options[0]}
	if [ ! -e "$file" ]; then
		size=$(bytes "$file") || die "--disk $file is neither a size nor a file"
		file=$3/vd$letter.img
		truncate -s "$size" "$file"
	fi
	for option in "${options[@]:1}"; do
		case $option in
		4kn) device+=,logical_block_size=4096,physical_block_size=4096 ;;
		ro) drive+=,readonly=on ;;
		shared) device+=,share-rw=on drive+=,file.locking=off ;;
		serial=*) serial=${option#*=} ;;
		*) die "unknown disk option $option" ;;
		esac
	done
	# The guest sees a write cache, but its flushes need not reach the host's disk.
	machine+=(-drive "if=none,id=drive-vd$letter,format=raw,cache=unsafe,discard=unmap,werror=report,file=$(escaped "$file")$drive"
		-device "virtio-blk-pci,id=vd$letter,drive=drive-vd$letter,serial=$serial$device")
}

add_share() {
	machine+=(-virtfs "local,path=$(escaped "$1"),mount_tag=share,security_model=none,multidevs=remap")
}

# add_link DIR N: Ethernet over datagram sockets in DIR, with a hub in guest 1.
# Any guest can die and come back. The monitor knows the card as "eth0".
add_link() {
	local peer sockets
	[[ $2 == [1-9] ]] || die "--link takes DIR,N with N from 1 to 9"
	mkdir -p "$1"
	sockets=local.type=unix,remote.type=unix
	if [ "$2" = 1 ]; then
		for peer in {2..9}; do
			machine+=(-netdev "dgram,id=peer$peer,$sockets,local.path=$1/hub$peer,remote.path=$1/guest$peer"
				-netdev "hubport,id=port$peer,hubid=0,netdev=peer$peer")
		done
		machine+=(-netdev 'hubport,id=link,hubid=0')
	else
		machine+=(-netdev "dgram,id=link,$sockets,local.path=$1/guest$2,remote.path=$1/hub$2")
	fi
	machine+=(-device "virtio-net-pci,id=eth0,netdev=link,mac=52:54:00:00:00:0$2,romfile=")
}
