# shellcheck shell=bash
# A machine whose cache has half of its RAM can hibernate, whatever size_floor is. Pinned ranges are loaded
# again after the resume.
# options: --cpus 1 --mem 500M
# needs: stock
. "$TESTS/submit/lib/disks.sh"

null_disk
mkswap -q /dev/vda
swapon /dev/vda
# Writes the image, and resumes from it at once.
echo test_resume >/sys/power/disk
echo /dev/vda >/sys/power/resume
echo 3 >/proc/sys/vm/drop_caches
size=$(($(meminfo MemTotal) / 2048))
create_plain backing=/dev/nullb0 "size=${size}M"
put size_floor "${size}M"
put pin '0 1M'
read_at /dev/rcache0 0 "${size}M" 1M >/dev/null
assert "$(counter cached_pages)" -ge $((size * 240))
echo disk >/sys/power/state
eventually is stats/cached_pages = 256
read_at /dev/rcache0 1M 1M >/dev/null
assert "$(counter cached_pages)" = 512
