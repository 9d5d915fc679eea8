# SPDX-License-Identifier: GPL-2.0

# The standalone build, for a kernel without usable Rust metadata. Kbuild includes this.
#
# It compiles `core` from the compiler's own source, runs bindgen on the installed
# headers, and puts the crate in kernel/ in the place of the kernel's. The linker then
# joins those with the engine and the driver, and drops all that nothing calls.

here := $(src)/rust/standalone
out := $(obj)/rust/standalone
crates := core compiler_builtins kernel rcache_engine rcache
sources-in = $(shell find -L $(1) -name '*.rs' -type f)

rcache-y := rust/standalone/crates.o rust/standalone/helpers.o $(shim)
targets += $(addprefix rust/standalone/,$(crates:=.o) crates.o generated.rs)
clean-files += $(addprefix rust/standalone/,*.rmeta features.h rustc.args target.json)

# rustc's arguments and target, derived from the kernel's configuration. `configure` rewrites
# the two files only if their contents change, so that nothing is rebuilt needlessly.
$(out)/rustc.args: FORCE | say-which-way
	$(Q)RUSTC="$(RUSTC)" BINDGEN="$(BINDGEN)" $(CONFIG_SHELL) $(here)/configure $(objtree)/include/config/auto.conf $(out)

# Bindings

# Clang parses the headers, so it gets only those of the C compiler's flags that shape declarations.
header-flags = $(NOSTDINC_FLAGS) $(LINUXINCLUDE) -include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -U% -std=% -fms-% -fshort-wchar -funsigned-char,$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS)) \
	--target=$(if $(CONFIG_ARM64),aarch64,x86_64)-linux-gnu -w -fno-builtin \
	-DMODULE -D__BINDGEN__ -DKBUILD_MODNAME='"rcache"'

# The names for bindgen to generate: each that follows `bindings::` in the source. For an enum's
# value, such as `req_op_REQ_OP_READ`, the enum `req_op` is listed too.
wanted-names = $(sort $(shell grep -Rhos --include='*.rs' 'bindings::[A-Za-z0-9_]*' $(src)/rust/driver $(here)/kernel | \
	sed -E 's/.*:://; p; s/^([a-z_]*[a-z])_+[A-Z].*/\1/'))

quiet_cmd_rcache_bindgen = BINDGEN $@
      cmd_rcache_bindgen = $(BINDGEN) $< -o $@ --use-core --ctypes-prefix crate::ffi --with-derive-default \
	--no-derive-debug --no-layout-tests --no-doc-comments --formatter none \
	--allowlist-item '$(subst $(space),|,$(wanted-names))' -- $(header-flags)

$(out)/generated.rs: $(here)/headers.h $(out)/rustc.args $(objtree)/include/generated/autoconf.h FORCE
	$(call if_changed,rcache_bindgen)

# Probes

# features.h defines RCACHE_LACKS_NAME for each probe in compat.h that does not compile.
compat := $(src)/rust/driver/sys/compat.h
quiet_cmd_rcache_probe = PROBE   $@
      cmd_rcache_probe = $(CONFIG_SHELL) $(here)/probe $< $(CC) $(filter-out -Wp%,$(c_flags)) >$@

targets += rust/standalone/features.h
$(out)/features.h: private part-of-module := y
$(out)/features.h: $(compat) $(here)/probe $(out)/rustc.args $(objtree)/include/generated/autoconf.h FORCE
	$(call if_changed,rcache_probe)

$(out)/helpers.o $(obj)/$(shim): $(out)/features.h
CFLAGS_rust/standalone/helpers.o := -include $(out)/features.h
CFLAGS_$(shim) := -include $(out)/features.h

# Crates

# The flags that the kernel's code needs are not all stable yet.
rust-environment = RUSTC_BOOTSTRAP=1 RCACHE_BINDINGS=$(abspath $(out)/generated.rs)
rust-flags = @$(out)/rustc.args $(trap-flags) $(KRUSTFLAGS) -L $(out) --crate-type rlib
extern = $(foreach crate,$(1),--extern $(crate)=$(out)/lib$(crate).rmeta)
library = $(or $(RUST_LIB_SRC),$(shell $(RUSTC) --print sysroot)/lib/rustlib/src/rust/library)

quiet_cmd_rcache_crate = RUSTC   $@
      cmd_rcache_crate = $(rust-environment) $(RUSTC) $(rust-flags) --crate-name $(basename $(@F)) \
	--emit=obj=$@,metadata=$(@D)/lib$(basename $(@F)).rmeta $(crate-flags)

$(out)/core.o: private crate-flags = --cap-lints allow $(library)/core/src/lib.rs \
	--edition $(shell sed -n 's/^edition = "\(.*\)"/\1/p' $(library)/core/Cargo.toml)

$(out)/compiler_builtins.o: private crate-flags = --edition 2021 $(here)/compiler_builtins.rs
$(out)/compiler_builtins.o: $(here)/compiler_builtins.rs $(out)/core.o

stand-in-flags = --edition 2021 $(here)/kernel/lib.rs
$(out)/kernel.o: private crate-flags = $(stand-in-flags)
$(out)/kernel.o: $(call sources-in,$(here)/kernel) $(out)/generated.rs $(out)/compiler_builtins.o

$(out)/rcache_engine.o: private crate-flags = --edition 2021 --cap-lints allow $(src)/rust/engine/src/lib.rs
$(out)/rcache_engine.o: $(call sources-in,$(src)/rust/engine/src) $(out)/compiler_builtins.o

$(out)/rcache.o: private crate-flags = --edition 2021 -Zcrate-attr=no_std $(call extern,kernel rcache_engine) \
	$(foreach option,X86 X86_64 DEBUG_LOCK_ALLOC,$(if $(CONFIG_$(option)),--cfg CONFIG_$(option))) \
	$(src)/rust/driver/lib.rs
$(out)/rcache.o: $(call sources-in,$(src)/rust/driver) $(out)/kernel.o $(out)/rcache_engine.o

crate-objects := $(addprefix $(out)/,$(crates:=.o))
$(crate-objects): $(out)/rustc.args FORCE
	$(call if_changed,rcache_crate)

quiet_cmd_rcache_join = LD      $@
      cmd_rcache_join = $(LD) $(KBUILD_LDFLAGS) -r --gc-sections -u rcache_start -u rcache_stop \
	-T $(here)/crates.lds -o $@ $(crate-objects) $(cmd_objtool)

$(out)/crates.o: $(crate-objects) $(here)/crates.lds FORCE
	$(call if_changed,rcache_join)

# Clippy on the stand-in, as a target of its own so that running it causes no rebuild.
$(out)/clippy.o: $(out)/generated.rs $(out)/compiler_builtins.o FORCE
	$(Q)$(rust-environment) clippy-driver $(rust-flags) --crate-name kernel --emit=metadata=$(out)/clippy.rmeta \
		-Dwarnings $(stand-in-flags)
