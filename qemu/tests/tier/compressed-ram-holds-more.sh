# shellcheck shell=bash
# A zram tier device holds several times its memory limit, and never exceeds that limit. When the device is
# full, new pages replace its oldest. rcachectl deletes the device with its cache.
# needs: stock
. "$TESTS/rcachectl/lib/ctl.sh"
. "$TESTS/tier/lib/tier.sh"

zrams() { compgen -G '/sys/block/zram*' | wc -l; }
member() { rcachectl tier list --json | jq -r ".[0].$1"; }
pass() { fio --name=pass --filename=/dev/rcache0 --direct=1 --rw=randread --bs=16k --offset="$1m" --size="$2m" --output=/dev/null; }

seq -f 'row %09g is active, in the north-west, with no balance' 300000 | head -c 8M >text || true
write_at $BACKING 0 text 1M
random_file noise 4M
write_at $BACKING 8M noise 1M
# This compresses to about a half.
head -c 8M /dev/urandom | basenc --base16 -w 0 | sed -E 's/(.{32}).{32}/\1................................/g' | head -c 12M >half || true
write_at $BACKING 12M half 1M

modprobe zram
before=$(zrams)
create_plain backing=$BACKING size=1M
put tier_deadline_ms $PATIENT_MS
# The last reads of each pass are in order.
put tier_cutoff 1G
rcachectl tier add rcache0 zram:3M
assert "$(media_column medium)" = compressed
pass 0 8
eventually is_quiet
assert "$(disk_pages pass 0 8)" -le 100
rcachectl status | grep -E 'of at most 2.9M of RAM, compressed [0-9.]+ to 1'
assert "$(member 'compression_ratio | floor')" -ge 3

echo "What does not compress is not kept"
written=$(media_column written)
pass 8 4
pass 8 4
assert "$(media_column written)" -le $((written + 256))

echo "A full member takes new pages in place of its oldest"
pass 12 12
pass 22 2
eventually is_quiet
# These are 512 pages. The pages of each write that finds the device full are not kept.
assert "$(disk_pages pass 22 2)" -le 192
assert "$(cut -d ' ' -f 5 <(xargs <"/sys/block/$(basename "$(member device)")/mm_stat"))" -le $((3 * MiB + 64 * KiB))
assert "$(member memory_bytes)" -le $((3 * MiB))
assert "$(get state) $(counter tier_errors)" = 'ok 0'
for part in 0:text 8M:noise 12M:half; do
	read_at /dev/rcache0 "${part%:*}" "$(stat -c %s "${part#*:}")" 64K | cmp - "${part#*:}"
done

rcachectl tier remove rcache0 zram:3M
assert "$(zrams)" = "$before"
complains 'cannot be persistent' tier add rcache0 zram:3M --persistent
remove

echo "From the file"
printf '[rcache0]\nbacking = "%s"\nsize = "1M"\ntiers = ["zram:2M", "zram:2M"]\n' $BACKING >rcache.toml
for _ in 1 2; do rcachectl start --config rcache.toml; done
assert "$(zrams)" = $((before + 2))
rcachectl stop --config rcache.toml
assert "$(zrams)" = "$before"
