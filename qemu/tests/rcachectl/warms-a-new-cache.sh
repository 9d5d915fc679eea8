# shellcheck shell=bash
# A saved hot list brings back the same pages, with the disk's present data.
. "$TESTS/rcachectl/lib/ctl.sh"

# More ranges than one read of `extents` gives.
read_hot_set() { for page in {1..600}; do echo "pread -q $((page * 40))k 4k"; done | xfs_io -dr /dev/rcache0; }

create_plain backing=/dev/vda size=8M
read_hot_set
rcachectl warm save rcache0 --file list
remove 0
random_file data 4K
write_at /dev/vda 40K data

create_plain backing=/dev/vda size=8M
rcachectl warm load rcache0 --file list
assert "$(counter cached_pages)" = 600
misses=$(counter read_misses)
read_hot_set
assert "$(counter read_misses)" = "$misses"
holds /dev/rcache0 40K data

echo "A list that is being loaded is not replaced"
put drop 1
cp list saved
flock list rcachectl warm save rcache0 --file list
cmp list saved

put size 1M
rcachectl warm load rcache0 --file list | grep 'until it was full'
