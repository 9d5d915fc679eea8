# shellcheck shell=bash
# Writes land just where prefetch is reading, on a slow disk and while the policy
# changes. Every read must still return the last write.
# options: --cpus 2
. "$TESTS/lib/guest.sh"

# A stream and a repeated chain, each with writes a few steps ahead of it.
awk -v steps="$(scaled 1000 10000)" 'BEGIN {
	srand(1)
	print "fio version 2 iolog"
	for (step = 0; step < steps; step++) {
		chained = int(step / 50) % 3
		for (ahead = 0; ahead <= 1; ahead++) {
			at = step + ahead * (1 + int(rand() * 8))
			offset = chained ? at % 150 * 61 % 150 * 65536 : 16777216 + at % 512 * 16384
			if (!ahead) print "disk read", offset, 16384
			else if (rand() < 0.4) print "disk write", offset + 512 * int(rand() * 24), 512 * (1 + int(rand() * 8))
		}
	}
}' >iolog

switch_policies() {
	local policy
	while [ ! -e finished ]; do
		for policy in lru hotspot s3fifo adaptive; do
			put policy $policy
			sleep 0.2
		done
	done
}

mapped slow /dev/vda slow 1
for mode in $(scaled 'writeback writearound' 'writeback writearound writethrough'); do
	blank /dev/vda
	create backing=/dev/mapper/slow size=1M "mode=$mode"
	rm -f finished journal
	switch_policies &
	testkit exercise /dev/rcache0 journal --trace iolog --threads 1
	touch finished
	wait $!
	note "$mode: $(counter prefetch_used) of $(counter prefetched) prefetched pages were read"
	assert "$(counter prefetch_used)" -gt 200
	remove
	testkit verify /dev/vda journal
done
