# shellcheck shell=bash
# Runs the examples of the pages that need one machine. It is both server and client.
# needs: FULL stock
# options: --file "$TOP/Documentation" --packages 'promtool ktls-utils'
. "$TESTS/rcachectl/lib/ctl.sh"
. "$TESTS/manual/lib/examples.sh"

# shellcheck disable=SC2034 # The examples use them.
NQN=$(</etc/nvme/hostnqn) CLIENT=192.0.2.2
ip address add 192.0.2.2/32 dev lo

read_at_random() {
	fio --name=load --filename=/dev/rcache0 --direct=1 --rw=randread --size="$1" --io_size="$2" \
		--norandommap --ioengine=io_uring --iodepth=8 >/dev/null
}

tier_is_used() {
	local hits
	hits=$(counter tier_hits)
	put size 1M
	read_at_random 4M 8M
	assert "$(counter tier_hits)" -gt "$hits"
}

disconnect() {
	rcachectl tier remove rcache0 192.0.2.2
	rcachectl serve-memory --listen 192.0.2.2 --stop
}

open_page sysfs
rmmod rcache
cd /opt/rcache
run_example
cd -
close_page

open_page rcachectl
mkfs.ext4 -q /dev/vdb
run_example
close_page

open_page tuning
put size 8M
read_at_random 16M 128M
run_example >advice
cat advice
grep -qi recommend advice

mkdir -p /srv/data
mount /dev/rcache0 /srv/data
random_file /srv/data/index 1M
run_example
umount /srv/data

run_example
assert "$(get policy) $(get hotspot_history)" = "hotspot 100"
put policy adaptive
close_page

# Remote memory: plain, with a secret, over TLS, and over NBD.
open_page tiers
run_example
run_example
tier_is_used
run_example
run_example
run_example
tier_is_used
disconnect
tlshd &
run_example
run_example
grep -q . /sys/class/nvme/*/tls_key
tier_is_used
disconnect
run_example
run_example
tier_is_used
close_page
rcachectl tier remove rcache0 /dev/nbd0
nbd-client -d /dev/nbd0
pkill nbdkit
