# shellcheck shell=bash
# A kernel with Rust metadata gets a Rust-for-Linux module, which calls into the
# kernel's own crates. One that has only headers gets a module that brings its own.
. "$TESTS/lib/guest.sh"

way=$(modinfo -F rcache_build /opt/rcache/rcache.ko)
has_own_panic_handler() { grep -q 'rust_begin_unwind.*\[rcache\]' /proc/kallsyms; }

case $KERNEL in
stock | debug)
	assert -z "$way"
	must_fail has_own_panic_handler
	;;
*)
	assert "$way" = standalone
	has_own_panic_handler
	;;
esac

# The two ways log through different code.
refused ENOENT $CONTROL/create 'backing=/dev/absent size=4M'
dmesg >messages
grep -qF "] rcache: $(<$CONTROL/last_error)" messages
