# shellcheck shell=bash
# A kernel stack has 16 KiB. When a sysfs write makes the module allocate, sleep or submit a bio, at least 6
# KiB must be left for reclaim or for the disk's driver.
# needs: stock amd64
# options: --cpus 2
. "$TESTS/lib/guest.sh"

TRACING=/sys/kernel/tracing
mountpoint -q $TRACING || mount -t tracefs none $TRACING
echo __kvmalloc_node_noprof submit_bio_noacct schedule >$TRACING/stack_trace_filter
echo 1 >/proc/sys/kernel/stack_tracer_enabled
echo 0 >$TRACING/stack_max_size

create id=0 backing=/dev/vda size=2M mode=writeback mirror=/dev/vdb persistent_tiers=/dev/vdc
testkit exercise /dev/rcache0 journal --span 8 --requests 300
put size 4M
put policy hotspot
put verify '0 8M'
put mirror none
put mirror /dev/vdb
remove
create id=0 backing=/dev/vda size=2M mirror=/dev/vdb recover=1 persistent_tiers=/dev/vdc
put warm '0 1M'
remove

echo 0 >/proc/sys/kernel/stack_tracer_enabled
cat $TRACING/stack_trace
note "the deepest stack had $(<$TRACING/stack_max_size) bytes"
# The tracer must have measured something, and the deepest stack must be one of the module's.
assert "$(<$TRACING/stack_max_size)" -ge $((2 * KiB))
grep -qF '[rcache]' $TRACING/stack_trace
assert "$(<$TRACING/stack_max_size)" -le $((10 * KiB))
