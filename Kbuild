# SPDX-License-Identifier: GPL-2.0

# The same source builds in two ways, which Documentation/internals/building.md describes.
# RCACHE_BUILD=rust-for-linux or RCACHE_BUILD=standalone overrides the choice.

# Whether the kernel has Rust metadata that this compiler can read, with all that the driver needs.
has-usable-crates = $(and $(wildcard $(objtree)/rust/libkernel.rmeta),$(shell \
	RUSTC_BOOTSTRAP=1 $(RUSTC) $(KBUILD_RUSTFLAGS) --sysroot=/dev/null -L $(objtree)/rust --extern kernel \
	--cap-lints allow --crate-type rlib --emit=metadata=- $(src)/rust/standalone/probe.rs >/dev/null 2>&1 && echo y))

ifndef RCACHE_BUILD
RCACHE_BUILD := $(if $(has-usable-crates),rust-for-linux,standalone)
endif

obj-m := rcache.o
shim := rust/driver/sys/shim.o

# objtool does not know that the panic functions which futures and sorts call never return.
# A trap instruction after each such call shows objtool that the code ends there.
trap-flags := -Ztrap-unreachable=no -Cllvm-args=-trap-unreachable

ifeq ($(RCACHE_BUILD),standalone)

way := standalone, from the kernel headers alone
include $(src)/rust/standalone/rules.mk

else ifeq ($(RCACHE_BUILD),rust-for-linux)

way := as a Rust-for-Linux module, on the crates of the kernel
engine := rust/engine/src/lib.o
driver := rust/driver/lib.o
engine-metadata := $(obj)/librcache_engine.rmeta

rcache-y := $(engine) $(driver) $(shim)
rustflags-y := $(trap-flags)

# The engine is a crate of its own, and Cargo lints it.
RUSTFLAGS_$(engine) := --crate-name rcache_engine --emit=metadata=$(engine-metadata) --cap-lints allow
RUSTFLAGS_$(driver) := --crate-name rcache --extern rcache_engine=$(engine-metadata)

$(obj)/$(driver): $(obj)/$(engine)

clean-files := librcache_engine.rmeta

else
$(error RCACHE_BUILD is rust-for-linux or standalone, not $(RCACHE_BUILD))
endif

PHONY += say-which-way
$(addprefix $(obj)/,$(rcache-y)): | say-which-way
say-which-way:
	@echo "  Building rcache $(way)"
