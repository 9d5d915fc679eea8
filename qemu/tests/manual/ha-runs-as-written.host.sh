# shellcheck shell=bash
# Runs the commands of Documentation/mirror.md, and those of cluster.md before its section on
# Pacemaker, with the failures that the pages describe.
# needs: FULL stock
. "$TESTS/mirror/lib/pair.sh"
. "$TESTS/manual/lib/examples.sh"

open_page mirror

# The manual's next example. It runs on A unless a comment names the node.
next_example() {
	local line lines node=1
	read_example
	mapfile -t lines <<<"$example"
	for line in "${lines[@]}"; do
		case $line in
		'# On A'*) node=1 ;;
		'# On B'*) node=2 ;;
		*) on $node "NQN_A=$(on 1 cat /etc/nvme/hostnqn) NQN_B=$(on 2 cat /etc/nvme/hostnqn); $line" ;;
		esac
	done
}

boot_a() {
	boot 1 --disk disk.img,shared --mem 1G \
		--qemu "-drive if=none,id=log,format=raw,file=$WORK/nvme.img -device nvme,drive=log,serial=log"
}

truncate -s ${DISK_MIB}M disk.img nvme.img
boot_a
boot 2 --disk disk.img,shared --mem 1G
on 1 'modprobe nvme; eventually test -b /dev/nvme0n1'
next_example
on 1 'write journal; lacks_writes journal'
kill_guest 1
boot_a
on 1 'modprobe nvme; eventually test -b /dev/nvme0n1'
next_example
on 1 'verify /dev/rcache0 journal; rcachectl remove rcache0'
close_page

# The pair, a takeover, and the dead node's return.
open_page cluster '1,/^## Pacemaker/'
next_example
on 1 'write journal; lacks_writes journal'
kill_guest 1
boot_a
next_example
on 2 verify /dev/rcache0 journal
next_example
on 2 'write journal; lacks_writes journal'

# Failback, and a lost mirror.
next_example
on 1 'verify /dev/rcache0 journal; write journal'
kill_guest 2
on 1 eventually is mirror_state = lost
next_example
on 1 'write journal; verify /dev/vda journal'

close_page
stop_nodes
