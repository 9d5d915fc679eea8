# shellcheck shell=bash
# Has the module and rcachectl store one of everything, for `record`. The data
# is text and repeated bytes, so that the images compress to a few KiB.
. "$TESTS/compatibility/lib/machine.sh"

# Each sector holds its own number.
fill() { seq -f %0511g 0 $((DATA_BYTES / 512 - 1)) | dd of="$1" bs=1M iflag=fullblock oflag=direct status=none; }

# Leaves every kind of record in the log, across the end of its ring, and no write on the disk.
write_into_the_log() {
	local lap
	for lap in 1 2 3 4 5; do
		xfs_io -d -c "pwrite -q -S $lap -b 512k 2m 1536k" /dev/rcache0
		put flush 1
	done
	xfs_io -d /dev/rcache0 <<-END
		pwrite -q -S 0x41 -b 256k 0 768k
		pwrite -q -S 0x42 -b 512 1536 512
		pwrite -q -S 0x43 -b 9728 $((MiB - 3584)) 9728
		pwrite -q -S 0x44 -b 4k 3m 16k
	END
	blkdiscard -qf --offset 64K --length 64K /dev/rcache0
	blkdiscard -qf --zeroout --offset 256K --length 10K /dev/rcache0
	fallocate --punch-hole --offset 512K --length 32K /dev/rcache0
	xfs_io -d -c 'pwrite -q -S 0x45 -b 8k 96k 8k' /dev/rcache0
}

# keep_images DIR DISK: the cache is idle, so the devices are as a crash would leave them.
keep_images() {
	read_at "$2" 0 "$DATA_BYTES" 1M >"$1/disk.img"
	read_at /dev/mapper/log-store 0 9M 1M >"$1/log.img"
	read_at /dev/rcache0 0 "$DATA_BYTES" 1M >"$1/expected.img"
}

# The type and key of the shared disk's reservation.
keep_reservation() {
	local key
	key=$(get fencing)
	echo "$(nvme resv-report "$SHARED" --eds -o json | jq -e .rtype) ${key#reservation }" >"$1/reservation"
}

# A cache of the configuration file, with a log, a tier and a hot list.
store_configured() {
	local settings=(size_floor=1M sequential_cutoff=16M dirty_high=70 dirty_low=30 dirty_expire_ms=3600000
		hotspot_region=64K hotspot_history=500 hotspot_trigger=20 hotspot_margin=3 readahead_max=256K
		markov_chunk=8K markov_cluster=8 markov_window=2 markov_depth=4 markov_memory=2M
		tier_cutoff=64K tier_deadline_ms=60000 mirror_sync=write mirror_timeout_ms=60000 'write_cache=write back')
	mkdir configured
	fill /dev/vda
	rcachectl create /dev/disk/by-id/virtio-disk-a --size 16M --mode writeback --policy lru --prefetch off \
		--pool vms --mirror $LOG --reservations auto "${settings[@]/#/--set=}" --save
	# No command saves these, so they are added as an administrator would.
	cat >>/etc/rcache.toml <<-END
		tiers = ["$TIER"]

		[export.main]
		listen = "127.0.0.1"
		size = "9M"
		allow = ["nqn.2014-08.org.example:client"]
	END
	rcachectl start --only tiers rcache0
	rcachectl set rcache0 --json >configured/settings.json
	put size 1M
	eventually tier_serves_reads
	rcachectl warm save rcache0
	read_at $TIER 0 5M 1M >configured/tier.img
	put size 16M
	write_into_the_log
	keep_images configured /dev/vda
	must_fail cmp -s configured/{disk,expected}.img
	rcachectl remove rcache0
	read_at $LOG 0 9M 1M >configured/closed-log.img
	mv /etc/rcache.toml /var/lib/rcache/rcache0.hot configured/
}

# A shared disk whose reservation key says that the log must be replayed, and then one whose key marks it obsolete.
store_reserved() {
	mkdir vouched obsolete
	blank $LOG
	fill /dev/vdd
	serve_shared_disk
	connect_as 1
	rcachectl create "$SHARED" --size 16M --mode writeback --mirror $LOG --reservations require \
		--set dirty_expire_ms=3600000 --set sequential_cutoff=0
	write_into_the_log
	keep_images vouched /dev/vdd
	keep_reservation vouched
	must_fail cmp -s vouched/{disk,expected}.img

	log_is failing
	xfs_io -d -c 'pwrite -q -S 0x46 -b 64k 0 512k' /dev/rcache0
	eventually is mirror_state = degraded
	put flush 1
	keep_images obsolete /dev/vdd
	keep_reservation obsolete
	cmp obsolete/{disk,expected}.img
	rcachectl remove rcache0
	disconnect
	withdraw_shared_disk
}

# store_everything ARCHIVE
store_everything() {
	make_devices
	store_configured
	store_reserved
	tar -cf "$1" configured vouched obsolete
}
