.PHONY: deb install uninstall test-install

deb: ## The packages rcache-tools and rcache-dkms
	@scripts/packaging/make-debs

install: ## The same files without packages; DESTDIR=DIR only copies them there
	@scripts/packaging/install

uninstall: ## Undo install
	@scripts/packaging/install --undo

test-install: ## Install the packages in stock Debian, and take it through reboots and a crash
	@qemu/install/run
