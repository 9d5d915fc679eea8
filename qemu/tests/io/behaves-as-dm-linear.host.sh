# shellcheck shell=bash
# Drawn scenarios find no wrong data, error or hang through a cache that they do not find through dm-linear.
# timeout: 2400
. "$TESTS/lib/common.sh"

# Every third seed needs a guest that counts instructions, so leaving those out saves a boot.
seeds=(--untimed --seed 1 --seed 2 --seed 4 --seed 5 --seed 7 --seed 8)
[ -z "$FULL" ] || seeds=(--seeds 1-100)
JOBS=1 exec "$TOP/qemu/differential" --no-shrink "${seeds[@]}"
