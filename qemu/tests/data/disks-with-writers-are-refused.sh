# shellcheck shell=bash
# rcachectl refuses a disk that another process has open for writing, whole or through a partition. It accepts
# a disk that is open only for reading.
. "$TESTS/lib/guest.sh"

printf 'label: dos\n,16M\n' | sfdisk -q /dev/vda
for pair in vda:vda vda1:vda vda:vda1; do
	exec 3<>"/dev/${pair%:*}"
	must_fail rcachectl create "/dev/${pair#*:}" --size 4M 2>message 3>&-
	grep "process $BASHPID.* open for writing" message
	exec 3>&-
done
exec 3</dev/vda
rcachectl create /dev/vda --size 4M
