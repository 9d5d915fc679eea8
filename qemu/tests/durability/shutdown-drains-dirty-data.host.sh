# shellcheck shell=bash
# Power-off, reboot and kexec write dirty data back with no help from user space.
. "$TESTS/lib/lifecycle.sh"

# stopped_by END COMMAND [OPTION]...
stopped_by() {
	echo "$2"
	truncate -s 0 disk.img
	truncate -s 16M disk.img
	run_guest guest "$2" --disk disk.img --expect "$1" "${@:3}"
	disk_has_every_write guest
}

# The second kernel has no initramfs and no console. It panics at once, which resets the machine.
jump_to_new_kernel() {
	kexec --load /opt/rcache/bin/vmlinuz --command-line 'panic=-1 rdinit=/none'
	dirty_the_cache
	kexec --exec --no-sync --no-ifdown
}

stopped_by reboot 'dirty_the_cache; busybox reboot -nf'
# Each case takes a boot. In the quick form, sleep-drains-dirty-data checks a power-off.
[ -n "$FULL" ] || exit 0
stopped_by poweroff 'dirty_the_cache; busybox poweroff -nf'
# The debug kernel is not relocatable, so it cannot be the second.
stopped_by kexec jump_to_new_kernel --file "$CACHE/kernels/${KERNEL_ID/debug/stock}/vmlinuz"
