# shellcheck shell=bash
# pgbench's two built-in loads, on 180 MiB of tables. PostgreSQL reads and writes through the page cache.
# shellcheck source=qemu/bench/apps/contest.sh
. /opt/rcache/bin/contest.sh

# On the slowest disk, dm-cache takes some 40 MiB beyond its size. With 128, that ends in the OOM killer.
RAM_MIB=160
CLIENTS=4
PATH=$(echo /usr/lib/postgresql/*/bin):$PATH
export PGDATA=$DATA/postgres PGHOST=/tmp PGDATABASE=postgres

start() { as_nobody pg_ctl start -s -t 600 -l /tmp/postgres.log -o "-k /tmp $*"; }

populate() {
	as_nobody initdb --no-sync --auth trust --locale C --wal-segsize 4 >/dev/null
	# A checkpoint comes about every 1,500 transactions.
	cat >>"$PGDATA/postgresql.conf" <<-END
		shared_buffers = 16MB
		max_connections = 10
		min_wal_size = 24MB
		max_wal_size = 24MB
		autovacuum = off
		jit = off
		listen_addresses = ''
	END
	start -c fsync=off
	as_nobody pgbench -i -q -s 12 2>/tmp/pgbench.log || { cat /tmp/pgbench.log >&2; return 1; }
	as_nobody pg_ctl stop -s -t 600
}

# transact LOAD COUNT SEED: prints the transactions a second.
transact() {
	as_nobody pgbench -n -M prepared -b "$1" -c $CLIENTS -t $(($2 / CLIENTS)) --random-seed "$3" 2>/tmp/pgbench.log |
		awk '$1 == "tps" {print $3}' || { cat /tmp/pgbench.log >&2; return 1; }
}

work() {
	local rate
	start
	transact select-only 24000 1 >/dev/null
	begin
	# The page cache misses more and less in waves. This lasts about until it has replaced all its pages.
	rate=$(transact select-only 24000 2)
	score 'pgbench select-only' transactions/s "$rate"
	# Rows from a third of the table's pages bring the caches' dirty data to its steady level.
	as_nobody psql -qc 'update pgbench_accounts set abalance = 1 where aid in
		(select n * 7919 % 1200000 + 1 from generate_series(1, 6600) n)' -c checkpoint
	transact tpcb-like 600 3 >/dev/null
	begin
	rate=$(transact tpcb-like 3000 4)
	score 'pgbench read-write' transactions/s "$rate"
	as_nobody pg_ctl stop -s -t 600 -m immediate
}

keep_in_memory postgres pgbench
contest "$@"
