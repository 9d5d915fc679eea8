# shellcheck shell=bash
# A tier device that never answers delays reads once, by tier_deadline_ms. It blocks neither the other tier
# devices nor a removal. The guest's clock counts instructions and its disks are in its own RAM, so the host's
# load does not affect the times.
# options: --icount --mem 3G --append slub_debug=-
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

# The clock leaps while a program is loaded from the host.
PATIENCE=100000
modprobe null_blk nr_devices=2 gb=1 memory_backed=1 irqmode=0
BACKING=/dev/nullb0 MEMBER_DISK=/dev/nullb1
stamp $BACKING 0 4
create_plain backing=$BACKING size=1M
add_members 4 one two
put tier_deadline_ms 250
timed=(--ioengine=libaio --iodepth=4 --output-format=json)
assert "$(disk_pages shuffle 0 4 "${timed[@]}")" -ge 1024

hang one
shuffle 0 4 "${timed[@]}"
read -r slowest runtime < <(jq -r '.jobs[0].read | "\(.lat_ns.max / 1e6 | ceil) \(.runtime)"' /tmp/fio)
note "with a deadline of 250 ms, the slowest read took $slowest ms"
assert "$slowest" -ge 250 -a "$slowest" -le 300
assert "$runtime" -lt 2500
assert "$(get state)" = tier-degraded
assert "$(get tiers | cut -d ' ' -f 2 | xargs)" = 'failed ok'
assert "$(disk_pages shuffle 0 4)" -le 20

unhang one
eventually is state = ok

# Now nothing ends by a time-out, and both tier devices have writes in flight.
put tier_deadline_ms 600000
put drop 1
hang one
hang two
shuffle 0 4
start=$SECONDS
put tier_remove /dev/mapper/one
remove
assert $((SECONDS - start)) -lt 10

# The transfers still need the module's code.
must_fail rmmod rcache
unhang one
unhang two
eventually rmmod rcache
