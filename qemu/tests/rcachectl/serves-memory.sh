# shellcheck shell=bash
# An export admits only the allowed hosts. After the export restarts, the client uses it as a tier device
# again.
. "$TESTS/rcachectl/lib/ctl.sh"

nqn=$(</etc/nvme/hostnqn)
serve=(serve-memory --listen 127.0.0.1 --size 16M)
keys=(--key-file client.key --server-key-file server.key)
for key in client server wrong; do nvme gen-dhchap-key --nqn "$nqn" >$key.key; done
[ "$KERNEL" != debug ] || keys=()
create_plain backing=/dev/vda size=1M

complains 'cannot reach' tier add rcache0 127.0.0.1
complains 'ip address' serve-memory --listen 192.0.2.1 --size 16M
rcachectl "${serve[@]}"
assert "$(ss -Hltn | awk '/:4420/ {print $4}')" = 127.0.0.1:4420
complains "--allow $nqn" tier add rcache0 127.0.0.1
rcachectl "${serve[@]}" --allow "$nqn" "${keys[@]}"
if [ ${#keys[@]} != 0 ]; then
	complains refused tier add rcache0 127.0.0.1
	complains refused tier add rcache0 127.0.0.1 --key-file wrong.key
fi
rcachectl tier add rcache0 127.0.0.1 "${keys[@]}"
says 'tcp://127.0.0.1:4420' '.[0].address' tier list

random_file data 4M
write_at /dev/vda 0 data
tier_serves_reads() {
	local hits page
	hits=$(counter tier_hits)
	for page in {0..511}; do echo "pread -q $((page * 389 % 1024 * 4))k 4k"; done | xfs_io -dr /dev/rcache0
	[ "$(counter tier_hits)" -gt "$hits" ]
}
eventually tier_serves_reads

rcachectl serve-memory --listen 127.0.0.1 --stop
assert ! -e /dev/rcmem0
rcachectl "${serve[@]}" --allow "$nqn" "${keys[@]}"
eventually tier_serves_reads
holds /dev/rcache0 0 data

write_at /dev/vdb 0 data
complains 'blank it' tier add rcache0 /dev/vdb
rcachectl tier remove rcache0 127.0.0.1
rcachectl serve-memory --listen 127.0.0.1 --stop
assert -z "$(find /sys/class/nvme /sys/kernel/config/nvmet/{ports,subsystems,hosts} -mindepth 1)"
