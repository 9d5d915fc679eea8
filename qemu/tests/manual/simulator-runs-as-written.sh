# shellcheck shell=bash
# Runs the examples of the simulator's page. Its recording takes ten minutes of the guest's clock,
# which leaps while the guest waits.
# needs: FULL stock
# options: --file "$TOP/Documentation" --icount
. "$TESTS/rcachectl/lib/ctl.sh"
. "$TESTS/manual/lib/examples.sh"

open_page simulator
while :; do
	read_at /dev/sda $((RANDOM % 16))M 64K >/dev/null
	sleep 5
done &
run_example
grep -q '<svg' sda.svg
printf '%s\n' lba,bytes,type 0,4096,1 0,4096,0 >io.csv
run_example
close_page
