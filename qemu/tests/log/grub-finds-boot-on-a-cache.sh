# shellcheck shell=bash
# With /boot on a cache, grub-install adds the GRUB modules for the devices below the cache. The boot code
# that it writes is the same on the disk and through the cache.
# needs: stock
# options: --packages 'btrfs-progs grub2-common grub-pc-bin'
. "$TESTS/lib/guest.sh"

# installs DEVICE MODULE OPTION...: with /boot on DEVICE, the core image has MODULE.
installs() {
	mount --mkdir "$1" /mnt/d
	grub-install -v --target=i386-pc --install-modules=normal --locales= --fonts= --themes= "${@:3}" /dev/vda 2>log
	assert "$(counter dirty_pages)" = 0
	umount /mnt/d
	grep -q "grub-mkimage.*'$2'" log
}

printf 'label: dos\n,64M,L,*\n,64M\n' | sfdisk -q /dev/vda
mkfs.ext4 -q /dev/vda1
create backing=/dev/vda size=16M mode=writeback
installs /dev/rcache0p1 part_msdos --modules=echo --boot-directory=/mnt/d/boot
grep -q "grub-mkimage.*'echo'" log
dd if=/dev/rcache0 of=first count=1 iflag=direct
grep -aq GRUB first
holds /dev/vda 0 first
remove

vgcreate -qq system /dev/vda2
lvcreate -qq -Zn -L 32M -n boot system
mkfs.ext4 -q /dev/mapper/system-boot
create backing=/dev/mapper/system-boot size=16M
installs /dev/rcache0 lvm --boot-directory /mnt/d/boot
