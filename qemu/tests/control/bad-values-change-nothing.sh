# shellcheck shell=bash
# Every writable sysfs file refuses malformed, overlong, negative and overflowing values, and no setting
# changes.
. "$TESTS/lib/guest.sh"

directory=/sys/block/rcache0/rcache
printf -v digits '%03000d' 0
printf -v letters 'x%.0s' {1..1000}
bad=('' ' ' nonsense -1 -4M 1.5.2 4Q 4MM '1 2 3' '=' 18446744073709551616 99999999999999999999999T 17179869184T
	'-4096 4096' '18446744073709551615 18446744073709551615' $'\xff\xfe' '%s%n' "1$digits" "$letters")

settings() { grep -r '' $directory --exclude-dir=stats --exclude={hit_curve,miss_causes,extents,markov_rows} -s | sort || true; }

# rejects FILE VALUE
rejects() {
	assert -e "$1"
	if printf '%s\n' "$2" 2>/dev/null >"$1"; then echo "${1##*/} accepted '${2:0:50}'" >>accepted; fi
}

random_file data 64K
create_plain backing=/dev/vda size=8M mode=writeback
hold
write_at /dev/rcache0 0 data
before=$(settings)
grep -q "^$directory/mode:" <<<"$before"
mapfile -t files < <(find $directory/ "$CONTROL/" -type f -perm /200)
assert ${#files[@]} -ge 15
assert -z "$(find $directory/ "$CONTROL/" -type f -perm /022)"

# The console would take longer over the complaints than the module does.
dmesg -n 1
for file in "${files[@]}"; do
	for value in "${bad[@]}"; do rejects "$file" "$value"; done
done
for key in size id mode policy prefetch mirror mirror_sync recover reservations; do
	base='backing=/dev/vdb size=4M'
	[ $key != size ] || base=backing=/dev/vdb
	for value in "${bad[@]}"; do rejects "$CONTROL/create" "$base $key=$value"; done
done
for value in backing=/dev/vdb size=4M 'backing=/dev/vdb size='{0,4K} \
	'backing=/dev/vdb size=4M '{colour=red,id=4096,pool=a/b,"pool=$letters",size=8M}; do
	rejects "$CONTROL/create" "$value"
done
for value in rcache rcache1 rcache-1 rcache0x 'rcache0 please' 'rcache0 force now' vda; do
	rejects "$CONTROL/remove" "$value"
done
for value in 0 4K; do rejects $directory/size $value; done
for file in dirty_high dirty_low; do rejects $directory/$file 101; done
random_file noise 16K
printf '16M\0junk' >embedded-nul
for file in "${files[@]}"; do
	for value in noise embedded-nul; do
		if dd if=$value of="$file" bs=16K status=none 2>/dev/null; then echo "${file##*/} accepted $value" >>accepted; fi
	done
done
dmesg -n 7

[ ! -e accepted ] || fail "$(<accepted)"
diff <(echo "$before") <(settings)
assert "$(echo /sys/block/rcache*) $(counter dirty_pages)" = "/sys/block/rcache0 16"
holds /dev/rcache0 0 data

echo "A refusal has its errno and logs one line"
dmesg -C
refused EINVAL $directory/mode nonsense
assert "$(dmesg | grep -c rcache)" = 1
dmesg | grep -F "$(<"$CONTROL/last_error")"
refused ERANGE $directory/dirty_high 101

echo "Good values, in all their spellings"
for value in 16777216 16384k 16M 16m 16MiB 16mib '  16M  ' $'16M\n'; do
	put size 8M
	printf %s "$value" >$directory/size
	assert "$(get size)" = $((16 * MiB))
done
create '  backing=/dev/vdb    size=4m  '
