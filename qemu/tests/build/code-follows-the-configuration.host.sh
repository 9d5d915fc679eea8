# shellcheck shell=bash
# The standalone build passes rustc the hardening options that the kernel was built with. If it cannot match
# an option, it fails and names that option.
. "$TESTS/lib/host.sh"

# configure OPTION...: for a kernel that has just these.
configure() {
	printf 'CONFIG_%s=y\n' "$@" >config
	echo CONFIG_FUNCTION_PADDING_BYTES=16 >>config
	in_root "$TOP/rust/standalone/configure" config . 2>obstacles
}

has_flag() { grep -qe "$1" rustc.args target.json; }

# follows ARCHITECTURE OPTION FLAG
follows() {
	configure PAGE_SIZE_4KB "$1"
	must_fail has_flag "$3"
	configure PAGE_SIZE_4KB "$1" "$2"
	has_flag "$3"
}

follows X86_64 MITIGATION_RETPOLINE +retpoline-external-thunk
follows X86_64 MITIGATION_RETHUNK function-return=thunk-extern
follows X86_64 MITIGATION_SLS +harden-sls-ret
follows X86_64 X86_KERNEL_IBT cf-protection=branch
follows X86_64 CALL_PADDING patchable-function-entry=16,16
follows ARM64 ARM64_BTI_KERNEL branch-protection=bti
follows ARM64 SHADOW_CALL_STACK sanitizer=shadow-call-stack

for option in CFI_CLANG RANDSTRUCT PREEMPT_RT; do
	must_fail configure PAGE_SIZE_4KB X86_64 $option
	grep -q "cannot match CONFIG_$option" obstacles
done
must_fail configure ARM64 PAGE_SIZE_64KB
grep -q CONFIG_PAGE_SIZE_4KB obstacles
