# shellcheck shell=bash
# options: --file "$TOP/scripts/packaging/ocf-agent"
# needs: FULL nvmet-reservations
# A node that has lost its history file refuses to guess which log is current, and --trust settles it.
. "$TESTS/agent/lib/nodes.sh"

head -c 4K /dev/zero >zeroes

# Node a crashes with dirty data. It boots without its history file, and without the copy in its export.
crash_and_forget() {
	new_cluster
	write_dirty a
	crash a
	boot a
	rm "$(history_of a)"
	write_at "$(<"$(subsystem_of a)/namespaces/1/device_path")" 1M zeroes
}

echo "Without a reservation, nothing says that the log in the partner's export is current"
crash_and_forget
refuses a 'the disk may be newer'
overrule --trust partner
has_newest

echo "Both exports hold writes"
crash_and_forget
connect_disk b
owner=b
rcachectl create /dev/shared --id 0 --size 8M --mode writeback --mirror "$(partner_of b)"
write_newest
disconnect_disk
rcachectl remove --force rcache0
refuses b 'both exports'
refuses a 'both exports'
overrule --trust own
has_newest
outlives_a_move a
end_cluster

echo "A reservation key names the log, so the start needs no history"
reservations=1
crash_and_forget
agent a start
has_newest
end_cluster
