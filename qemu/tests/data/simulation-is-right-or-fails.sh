# shellcheck shell=bash
# Under a limit on its address space, rcachectl simulate either gives the right result or reports that it is
# out of memory.
# needs: stock
. "$TESTS/lib/guest.sh"

printf 'fio version 2 iolog\nfile read 0 %d\nfile read 0 %d\n' $((1 << 30)) $((1 << 30)) >twice.iolog
ulimit -v $((768 << 10))
rcachectl simulate twice.iolog --size 2G --json | jq -e '[.. | .miss_ratio? // empty] | length == 1 and .[0] < 0.51'
must_fail rcachectl simulate twice.iolog --size 2G,3G 2>message
grep 'run out of memory' message
