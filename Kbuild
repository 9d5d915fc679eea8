# SPDX-License-Identifier: GPL-2.0

engine := rust/engine/src/lib.o
driver := rust/driver/lib.o
engine-metadata := $(obj)/librcache_engine.rmeta

obj-m := rcache.o
rcache-y := $(engine) $(driver) rust/driver/sys/shim.o

# objtool does not know that the panics of futures and sorts never return. A trap
# behind each such call tells it.
rustflags-y := -Ztrap-unreachable=no -Cllvm-args=-trap-unreachable

# The engine is a crate of its own, and Cargo lints it.
RUSTFLAGS_$(engine) := --crate-name rcache_engine --emit=metadata=$(engine-metadata) --cap-lints allow
RUSTFLAGS_$(driver) := --crate-name rcache --extern rcache_engine=$(engine-metadata)

$(obj)/$(driver): $(obj)/$(engine)

clean-files := librcache_engine.rmeta
