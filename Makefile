# `make help` lists the targets. Documentation/internals/contributing.md explains them.

.PHONY: all module demo lint test test-guest test-full test-debug test-orderings bench clean help
.NOTPARALLEL:

all: module

module: ## rcache.ko for the guest's kernel, or with KDIR=DIR for that kernel tree
	@scripts/make-module

demo: ## Boot a guest and run fio on a slow disk, with and without a cache
	@qemu/run --disk 256M qemu/demo.sh

lint: ## rustfmt, clippy and shellcheck
	@scripts/lint

test: ## Lints, host tests and guest tests
	@scripts/test

test-guest: ## Guest tests alone, or with T="NAME..." some of them
	@qemu/test $(T)

test-full: ## The same in their long form; TRACES=DIR adds a real trace
	@FULL=1 qemu/test $(T)

test-debug: ## The same under KASAN, lockdep, kmemleak and failing allocations
	@RCACHE_KERNEL=debug qemu/test $(T)

test-orderings: ## Weaken each ordering of the lock-free code, and see loom object
	@scripts/weaken-orderings

bench: ## Every figure of the manual; TRACES=DIR adds those of real traces
	@qemu/bench/run

clean: ## Remove what this checkout has built, but not the toolchain and kernels
	@bash -c '. scripts/lib.sh && rm -rf "$$BUILD" rcache.ko'

help: ## This list
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | expand -t 14

-include scripts/packaging.mk
