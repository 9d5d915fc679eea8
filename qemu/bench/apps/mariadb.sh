# shellcheck shell=bash
# sysbench on a table of 100 MiB. InnoDB reads and writes with O_DIRECT, past the page cache.
# shellcheck source=qemu/bench/apps/contest.sh
. /opt/rcache/bin/contest.sh

RAM_MIB=192
POOL_MIB=24
SOCKET=/tmp/mariadb.sock
SERVER=(--no-defaults "--datadir=$DATA/mariadb" --innodb-flush-method=O_DIRECT --innodb-log-file-size=16M
	--innodb-log-buffer-size=2M --aria-pagecache-buffer-size=1M --key-buffer-size=64K --innodb-buffer-pool-load-at-startup=0
	--innodb-buffer-pool-dump-at-shutdown=0 --innodb-stats-auto-recalc=0)

sql() { mariadb --no-defaults --socket $SOCKET -e "$1"; }

# start POOL_MIB [OPTION]...
start() {
	as_nobody mariadbd "${SERVER[@]}" "--innodb-buffer-pool-size=$1M" --socket=$SOCKET --pid-file=/tmp/mariadb.pid \
		--skip-networking --skip-grant-tables "${@:2}" 2>/tmp/mariadb.log &
	SERVER_JOB=$!
	until sql 'do 1' 2>/dev/null; do
		kill -0 $SERVER_JOB || { cat /tmp/mariadb.log >&2; return 1; }
		sleep 1
	done
}

stop() {
	sql shutdown
	wait $SERVER_JOB
}

bench() { sysbench --mysql-socket=$SOCKET --table-size=400000 --rand-type=uniform "$@"; }

populate() {
	as_nobody mariadb-install-db "${SERVER[@]}" --force >/tmp/mariadb.log 2>&1 || { cat /tmp/mariadb.log >&2; return 1; }
	start 256 --innodb-doublewrite=0
	sql 'create database sbtest'
	bench oltp_read_write prepare >/dev/null
	sql 'analyze table sbtest.sbtest1' >/dev/null
	stop
}

# transact LOAD COUNT SEED: prints the transactions a second.
transact() {
	bench "$1" --threads=4 --time=0 --events="$2" --rand-seed="$3" run | awk -F '[( ]+' '$2 == "transactions:" {print $4}'
}

work() {
	local rate
	if [ "$CONTENDER" = bare-larger-pool ]; then start $((POOL_MIB + CACHE_MIB)); else start $POOL_MIB; fi
	transact oltp_point_select 10000 1 >/dev/null
	begin
	rate=$(transact oltp_point_select 6000 2)
	score 'MariaDB point selects' transactions/s "$rate"
	# This brings the caches' dirty data to its steady level, at a quarter of the cost of the full load.
	transact oltp_write_only 1000 3 >/dev/null
	begin
	rate=$(transact oltp_read_write 400 4)
	score 'MariaDB read-write' transactions/s "$rate"
	stop
}

keep_in_memory mariadbd sysbench
contest "$@"
