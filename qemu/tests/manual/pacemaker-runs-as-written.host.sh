# shellcheck shell=bash
# A real cluster, set up as its page says, moves the cache when the owner dies.
# needs: FULL stock
. "$TESTS/mirror/lib/pair.sh"
. "$TESTS/manual/lib/examples.sh"

# In the guests

start_cluster() {
	hostname "node$NODE"
	groupadd -r haclient
	useradd -r -g haclient hacluster
	install -d -o hacluster -g haclient /var/{lib,log}/pacemaker /var/lib/pacemaker/{cib,cores,pengine,blackbox}
	install -D /opt/rcache/bin/ocf-agent /usr/lib/ocf/resource.d/rcache/cache
	ln -s /opt/rcache/bin/rcachectl /usr/bin/
	mount -t tmpfs tmpfs /dev/shm
	mkdir -p /var/lib/corosync
	cp /mnt/share/corosync.conf /etc/corosync/
	corosync
	pacemakerd >/dev/null 2>&1 &
}

# Asking more often would starve the cluster of the emulated CPU.
both_are_online() { sleep 20 && [[ $(crm_mon -1 2>&1) == *'Online: [ node1 node2 ]'* ]]; }

# The page's file is that of the first node, with an example of its partner's name.
serve_export() {
	grep -o 'nqn[^"]*' /mnt/share/rcache.toml | sed 's/.*uuid://' | tee /etc/nvme/hostid |
		sed 's/^/nqn.2014-08.org.nvmexpress:uuid:/' >/etc/nvme/hostnqn
	sed "s/10.0.0.1/10.0.0.$NODE/" /mnt/share/rcache.toml >/etc/rcache.toml
	rcachectl start
}

is_mirrored() { [ -e /dev/rcache0 ] && is mirror_state = active && is mode = writeback; }

shows_no_mirror() { sleep 20 && [[ $(crm_mon -1 2>&1) == *'rcache0 has no mirror'* ]]; }

assert_never_failed() {
	local status
	status=$(crm_mon -1 --failcounts)
	echo "$status"
	[[ $status == *'Started node2'* && $status != *fail-count* ]]
	# A new cache would not have the pages that were read before.
	assert "$(counter cached_pages)" -gt 100
}

# On the host

cat >corosync.conf <<'END'
totem {
	version: 2
	cluster_name: pair
	token: 10000
}
quorum {
	provider: corosync_votequorum
	two_node: 1
}
nodelist {
	node {
		name: node1
		nodeid: 1
		ring0_addr: 10.0.0.1
	}
	node {
		name: node2
		nodeid: 2
		ring0_addr: 10.0.0.2
	}
}
END
open_page cluster '/^## Pacemaker/,$'
block toml 1 >rcache.toml
read_example
echo "$example" >example.sh
close_page

truncate -s ${DISK_MIB}M disk.img
for node in 1 2; do
	boot $node --disk disk.img,shared,serial=shared --mem 768M --cpus 1 --packages 'pacemaker pacemaker-cli-utils corosync' \
		--file "$TOP/scripts/packaging/ocf-agent"
	order $node 'serve_export; start_cluster'
done
finish 2
on 1 'PATIENCE=1200 eventually both_are_online'
# The test itself powers the lost node off.
on 1 'crm_attribute --name stonith-enabled --update false'
on 1 'bash -e /mnt/share/example.sh; PATIENCE=600 eventually is_mirrored'
on 1 'write journal; lacks_writes journal'
kill_guest 1
on 2 'PATIENCE=600 eventually test -e /dev/rcache0; verify /dev/rcache0 journal'
# The cluster shows that the mirror is missing, and does not restart the cache for that.
on 2 'PATIENCE=600 eventually shows_no_mirror; shows_no_mirror; assert_never_failed'
stop_nodes
