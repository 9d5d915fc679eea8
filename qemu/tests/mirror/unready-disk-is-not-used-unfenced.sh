# shellcheck shell=bash
# A disk counts as having no reservations only if it rejects PERSISTENT RESERVE IN as an unknown command. A
# disk that fails the command in another way may be reserved, so create refuses it.
. "$TESTS/mirror/lib/local.sh"

modprobe sd_mod
modprobe scsi_debug dev_size_mb=16 delay=0
pattern='/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/sd*'
eventually compgen -G "$pattern" >/dev/null
path=$(compgen -G "$pattern")
DISK=/dev/${path##*/}
eventually test -b "$DISK"
ERRORS=/sys/kernel/debug/scsi_debug/$(basename "${path%/block/*}")/error

# answers HOST_BYTE STATUS SENSE_KEY ASC ASCQ: to every PERSISTENT RESERVE IN.
answers() { echo "2 1 0x5e $1 0x0 $2 $3 $4 $5" >"$ERRORS"; }

is_refused() {
	refuses EIO
	refuses EIO reservations=require
	refused EIO $CONTROL/create "backing=$DISK size=4M"
}

# NOT READY, a hardware error, a unit that is not there, and a time-out.
answers 0x0 0x2 0x2 0x4 0x3
is_refused
answers 0x0 0x2 0x4 0x44 0x0
is_refused
answers 0x0 0x2 0x5 0x25 0x0
is_refused
answers 0x3 0x0 0x0 0x0 0x0
is_refused
create "backing=$DISK" size=4M reservations=off
remove

# INVALID COMMAND OPERATION CODE
answers 0x0 0x2 0x5 0x20 0x0
refuses EOPNOTSUPP reservations=require
mirrored
assert "$(get fencing)" = none
remove
create "backing=$DISK" size=4M
remove
