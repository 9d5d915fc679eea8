# shellcheck shell=bash
# Usage: postgres.sh nvme 1 MIB
# pgbench's random SELECTs on a table that is larger than the guest's memory.
# shellcheck source=qemu/bench/tiers/lib.sh
. /opt/rcache/bin/lib.sh

PATH=$(echo /usr/lib/postgresql/*/bin):$PATH
export PGDATA=/mnt/db/data PGHOST=/tmp PGDATABASE=postgres

# delay MS: sets the latency of /dev/mapper/disk.
delay() {
	dmsetup reload disk --table "0 $(blockdev --getsz /dev/vda) delay /dev/vda 0 $1"
	dmsetup resume --nolockfs disk
}

# select_for SECONDS CLIENTS: prints transactions per second.
select_for() { as_nobody pgbench -S -n -M prepared -T "$1" -c "$2" | awk '$1 == "tps" {print $3}'; }

# Reads the table at random until little comes from the disk. That takes several passes, because
# an undelayed disk outruns the network, and the tier drops what it cannot write in time.
fill_tier() {
	local pass before
	for pass in {1..6}; do
		before=$(sectors_read vda)
		read_report . "$table" --readonly --rw=randread --bs=32k --invalidate=0 --randseed="$pass" >/dev/null
		before=$((($(sectors_read vda) - before) >> 11))
		result "Filling the tier" "pass $pass" "MiB from disk" $before
		[ $before -gt 8 ] || break
	done
}

connect "$@"
DISK_MS=$(((DISK_US + 500) / 1000))
modprobe dm-delay
dmsetup create disk --table "0 $(blockdev --getsz /dev/vda) linear /dev/vda 0"
delay $DISK_MS
report_disk /dev/mapper/disk
delay 0

echo "backing=/dev/mapper/disk size=32M" >/sys/kernel/rcache/create
echo 32M >$RCACHE/size_floor
mkfs.ext4 -q -E lazy_itable_init=0 /dev/rcache0
mkdir -p /mnt/db
mount -o noatime /dev/rcache0 /mnt/db
chmod 1777 /tmp /dev/shm /mnt/db
as_nobody initdb --no-sync --auth trust >/dev/null
as_nobody pg_ctl start -s -t 600 -l /tmp/postgres.log -o '-k /tmp -c shared_buffers=16MB -c autovacuum=off'
# A low fill factor gives a large table whose rows are quickly made.
as_nobody pgbench -i -q -s 3 -F 10 2>/tmp/pgbench.log || { cat /tmp/pgbench.log >&2; exit 1; }
as_nobody psql -qc checkpoint
table=$PGDATA/$(as_nobody psql -Atc "select pg_relation_filepath('pgbench_accounts')")
result Size table MiB $(($(stat -c %s "$table") >> 20))
result Size "guest's memory" MiB "$(awk '$1 == "MemTotal:" {print $2 / 1024}' /proc/meminfo)"

without=()
for tier in none "$3 MiB"; do
	[ "$tier" = none ] || echo "${MEMBERS[0]}" >$RCACHE/tier_add
	# Warming the caches through the slow disk would take hours.
	delay 0
	echo 1 >$RCACHE/drop
	[ "$tier" = none ] || fill_tier
	select_for 20 4 >/dev/null
	delay $DISK_MS
	for clients in 1 4; do
		before=$(sectors_read vda)
		tps=$(select_for 20 $clients)
		from_disk=$(calculate "($(sectors_read vda) - $before) / 2 / ($tps * 20)" %.1f)
		[ "$tier" != none ] || without[clients]=$tps
		result "pgbench -S -c $clients" "tier: $tier" transactions/s "$tps" \
			"$(calculate "$tps / ${without[clients]}" %.2f) times as fast; $from_disk KiB from disk each, $(<$RCACHE/stats/tier_errors) tier errors"
	done
done
as_nobody pg_ctl stop -s -m immediate
recheck_network
