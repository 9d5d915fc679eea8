# shellcheck shell=bash
# What a release left behind when it crashed works after an upgrade: its
# configuration file, log, tier, hot list and reservation key.
# options: --file "$TOP/scripts/packaging"
. "$TESTS/compatibility/lib/releases.sh"
. "$TESTS/compatibility/lib/machine.sh"

# run_unit TEMPLATE INSTANCE ExecStart|ExecReload|ExecStop: what systemd would run.
run_unit() {
	local command
	command=$(sed -n "s|^$3=-\?/usr/bin/||p" "/opt/rcache/bin/packaging/systemd/$1@.service")
	assert -n "$command"
	bash -ec "${command//%i/$2}"
}

# put_back DIR DISK
put_back() {
	write_at "$2" 0 "$1/disk.img" 1M
	write_at $LOG 0 "$1/log.img" 1M
	says true .needs_recovery mirror inspect $LOG
}

read_hot_list() { sed '1d; s/^/pread -q /' configured/rcache0.hot | xfs_io -dr /dev/rcache0; }

boot_from_the_configuration() {
	local misses
	put_back configured /dev/vda
	write_at $TIER 0 configured/tier.img 1M
	cp configured/rcache.toml /etc/
	install -D -t /var/lib/rcache configured/rcache0.hot
	rcachectl check

	echo "The cache starts with its settings, and replays its log"
	run_unit rcache rcache0 ExecStart
	holds /dev/rcache0 0 configured/expected.img
	assert "$(get pool) $(get mirror_state)" = "vms active"
	says '[]' "($(<configured/settings.json) | to_entries) - to_entries" set rcache0

	echo "The hot list brings its pages in"
	put flush 1
	put drop 1
	run_unit rcache-warm rcache0 ExecStart
	misses=$(counter read_misses)
	read_hot_list
	assert "$(counter read_misses)" = "$misses"
	assert "$(counter cached_pages)" -ge 200
	run_unit rcache-warm rcache0 ExecStop

	echo "The tier is used again, but not its pages, which are older than the log"
	put drop 1
	run_unit rcache-tiers rcache0 ExecStart
	read_at /dev/rcache0 0 1M 4K | cmp -n $MiB - configured/expected.img
	put size 1M
	eventually tier_serves_reads
	holds /dev/rcache0 0 configured/expected.img
	run_unit rcache rcache0 ExecReload
	assert "$(get size) $(get state)" = "$((16 * MiB)) ok"
	run_unit rcache rcache0 ExecStop
	assert ! -e /dev/rcache0
	holds /dev/vda 0 configured/expected.img

	echo "A log that was closed is taken, and not replayed"
	blank /dev/vda
	write_at $LOG 0 configured/closed-log.img 1M
	run_unit rcache rcache0 ExecStart
	assert "$(get mirror_state)" = active
	run_unit rcache rcache0 ExecStop
	read_at /dev/vda 0 $DATA_BYTES 1M | cmp -n $DATA_BYTES - /dev/zero

	echo "The export starts"
	run_unit rcache-export main ExecStart
	says "[$((9 * MiB)),\"nqn.2014-08.org.example:client\"]" '.[0] | [.size, .hosts[0]]' serve-memory --list
	run_unit rcache-export main ExecStop
	rm -r /etc/rcache.toml /var/lib/rcache
}

# take_over DIR: node 1 ran the release, and has died with the disk reserved.
take_over() {
	local type key
	put_back "$1" /dev/vdd
	read -r type key <"$1/reservation"
	serve_shared_disk
	connect_as 1
	nvme resv-register "$SHARED" --nrkey "$key" --rrega 0
	nvme resv-acquire "$SHARED" --crkey "$key" --rtype "$type" --racqa 0
	disconnect
	connect_as 2
	rcachectl takeover "$SHARED" --size 16M --log $LOG
	holds /dev/rcache0 0 "$1/expected.img"
	rcachectl remove rcache0
	holds /dev/vdd 0 "$1/expected.img"
	disconnect
	withdraw_shared_disk
}

count_exactly
make_devices
for release in "${RELEASES[@]}"; do
	echo "Release $(basename "$release")"
	tar -xf "$release/stored.tar.xz"
	boot_from_the_configuration
	if [[ $LACKS == *nvmet-reservations* ]]; then
		note "the takeovers need nvmet-reservations, which this kernel lacks"
	else
		echo "A log that the reservation key vouches for is replayed"
		take_over vouched
		echo "A log that the key calls obsolete is not"
		take_over obsolete
	fi
	rm -r configured vouched obsolete
done
