# shellcheck shell=bash
# The simulator finds the same requests in what blktrace, blkparse and tracefs write.
# needs: stock
. "$TESTS/rcachectl/lib/ctl.sh"

tracefs=/sys/kernel/tracing
mountpoint -q $tracefs || mount -t tracefs tracefs $tracefs
random_file data 16K

read_16_pages() { read_at /dev/vda 1M 64K 8K >/dev/null; }
write_4_pages() { write_at /dev/vda 2M data; }

# finds FORMAT FILE PAGES_WRITTEN
finds() {
	says "[\"$1\",16,$3,[]]" '[.trace.format, .pages_read, .pages_written, .trace.warnings]' \
		simulate "$2" --pages 100
}

blktrace -d /dev/vda -o - >binary &
tracer=$!
has_seen_a_write() { write_4_pages && [ -s binary ]; }
eventually has_seen_a_write
read_16_pages
kill $tracer
wait $tracer
blkparse -s -i - <binary >parsed
written=$(awk '$6 == "Q" && $7 ~ /W/ {sectors += $10} END {print sectors / 8}' parsed)
assert "$written" -ge 4
finds blktrace binary "$written"
finds blkparse parsed "$written"

event=$tracefs/events/block/block_rq_issue
echo "dev == $(($(stat -c '%Hr << 20 | %Lr' /dev/vda)))" >$event/filter
echo >$tracefs/trace
echo 1 >$event/enable
read_16_pages
write_4_pages
echo 0 >$event/enable
echo 0 >$event/filter
finds ftrace $tracefs/trace 4
