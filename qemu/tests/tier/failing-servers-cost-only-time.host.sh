# shellcheck shell=bash
# A client under checked I/O has its tier in another guest, over NVMe/TCP with
# in-band authentication. The server is paused, cut off, overwritten, killed and
# restarted empty. At last the client powers off while the server is paused.
# needs: FULL
. "$TESTS/lib/host.sh"

NQN=nqn.2014-08.org.nvmexpress:uuid:7d1f3b0e-5c1a-4a52-9a60-0c6f1f6c2b01
FAULTS=(pause cut garbage kill)
[ -z "$FULL" ] || FAULTS+=("${FAULTS[@]}" "${FAULTS[@]}")

# The debug kernel is built without authentication.
key_option() { [ "$KERNEL" = debug ] || echo --key-file=/mnt/share/key; }

# Runs what the host leaves in the shared directory.
server() {
	local key
	key=$(key_option)
	[ -e /mnt/share/key ] || nvme gen-dhchap-key --nqn "$NQN" >/mnt/share/key
	rcachectl serve-memory --size 16M --listen 10.0.0.2 --allow "$NQN" ${key:+"$key"}
	while PATIENCE=100000 eventually test -e /mnt/share/order; do
		bash /mnt/share/order
		rm /mnt/share/order
	done
}

client() {
	local round key
	key=$(key_option)
	. "$TESTS/tier/lib/tier.sh"
	mkdir -p /etc/nvme
	echo "$NQN" >/etc/nvme/hostnqn
	echo "${NQN##*:}" >/etc/nvme/hostid
	stamp /dev/vda 4m 4
	create backing=/dev/vda size=1M mode=writeback
	put tier_deadline_ms 1000
	eventually test -e /mnt/share/serving
	[ -z "$key" ] || must_fail rcachectl tier add rcache0 10.0.0.2
	rcachectl tier add rcache0 10.0.0.2 ${key:+"$key"}
	start_readers
	for ((round = 0; round < ROUNDS; round++)); do
		tier_serves
		echo "serves $round"
		eventually test -e /mnt/share/broken$round
		tier_is_out
		echo "out $round"
	done
	tier_serves
	stop_readers
	assert "$(counter io_errors)" = 0
	note "with a deadline of 1000 ms, the slowest read took $slowest_ms ms"

	put tier_deadline_ms 600000
	put drop 1
	echo "finished"
	eventually test -e /mnt/share/paused
	shuffle 4m 4
	exec busybox poweroff -f
}

start_server() {
	start_guest server server --cpus 1 --mem 384M --link "$LINK,2" --share "$WORK" --env "NQN=$NQN" --expect kill
}

on_server() {
	echo "$1" >order.new
	mv order.new order
	eventually test ! -e order
}

break_server() {
	case $1 in
	pause) monitor server stop ;;
	cut) monitor server 'set_link eth0 off' ;;
	garbage) on_server 'dd if=/dev/urandom of=/dev/rcmem0 bs=1M count=16 oflag=direct status=none' ;;
	kill) kill_guest server ;;
	esac
}

mend_server() {
	case $1 in
	pause) monitor server cont ;;
	cut) monitor server 'set_link eth0 on' ;;
	garbage)
		await_warning 'holds other data'
		on_server 'dd if=/dev/zero of=/dev/rcmem0 bs=1M count=1 oflag=direct status=none'
		;;
	kill) start_server ;;
	esac
}

await_warning() { eventually grep -aq "$1" client/console.log; }

start_server
start_guest client client --mem 512M --link "$LINK,1" --share "$WORK" --disk 64M \
	--env "NQN=$NQN" --env ROUNDS=${#FAULTS[@]} --expect poweroff
await server '^Serving'
touch serving
for round in "${!FAULTS[@]}"; do
	await client "^serves $round\$"
	break_server "${FAULTS[round]}"
	touch "broken$round"
	await client "^out $round\$"
	mend_server "${FAULTS[round]}"
done
await client ^finished
monitor server stop
touch paused
wait_guest client
kill_guest server
grep ^note: client.out
