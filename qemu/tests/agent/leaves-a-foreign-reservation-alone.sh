# shellcheck shell=bash
# options: --file "$TOP/scripts/packaging/ocf-agent"
# On a disk that a fence agent has reserved, the advice loses no data, and following it works.
# needs: nvmet-reservations
. "$TESTS/agent/lib/nodes.sh"

reservations=1
new_cluster

# As fence_scsi does: every node registers, under Write Exclusive, Registrants Only.
connect_disk b
nvme resv-register /dev/shared --nrkey 0xf2 --rrega 0
connect_disk a
nvme resv-register /dev/shared --nrkey 0xf1 --rrega 0
nvme resv-acquire /dev/shared --crkey 0xf1 --rtype 3 --racqa 0
report() { nvme resv-report /dev/shared --eds -o json | jq -c '[.gen, .rtype, .regctl]'; }
before=$(report)

agent a start 1
gives_reason "0xf1, which is not rcache's"
[[ $said == *'reservations=off'* && $said != *discard* ]]
complains "not rcache's" takeover /dev/shared --size 8M --log "$(own a)" --peer-is-down --discard-log

export OCF_RESKEY_reservations=off
OCF_RESKEY_stonith=false agent a validate-all 6
OCF_RESKEY_reservations=never agent a validate-all 6
write_dirty a
assert "$(get fencing)" = none
crash a
agent b start
has_newest
agent b stop
assert "$(report)" = "$before"
end_cluster

echo "A disk without reservations does not pass for one with them"
reservations=''
new_cluster
OCF_RESKEY_reservations=require agent a start 1
gives_reason 'no persistent reservations'
end_cluster
