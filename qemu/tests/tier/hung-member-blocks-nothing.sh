# shellcheck shell=bash
# A member that never answers delays a read by the deadline, once. It holds up
# neither the other members nor any removal. Counting instructions makes the
# guest's clock independent of the host's load.
# options: --icount --append slub_debug=-
. "$TESTS/lib/guest.sh"
. "$TESTS/tier/lib/tier.sh"

stamp /dev/vda 0 4
create_plain backing=/dev/vda size=1M
add_members 4 one two
put tier_deadline_ms 250
shuffle 0 4

hang one
shuffle 0 4 --ioengine=libaio --iodepth=4 --output-format=json
read -r slowest runtime < <(jq -r '.jobs[0].read | "\(.lat_ns.max / 1e6 | ceil) \(.runtime)"' /tmp/fio)
note "with a deadline of 250 ms, the slowest read took $slowest ms"
assert "$slowest" -ge 250 -a "$slowest" -le 300
assert "$runtime" -lt 2500
assert "$(get state)" = tier-degraded
assert "$(get tiers | cut -d ' ' -f 2 | xargs)" = 'failed ok'
assert "$(disk_pages shuffle 0 4)" -le 20

unhang one
eventually is state = ok

# Now nothing ends by a time-out, and both members have writes in flight.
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
