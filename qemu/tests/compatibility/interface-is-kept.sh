# shellcheck shell=bash
# Every sysfs file, create key, JSON key, metric, unit and part of the resource
# agent that a release had is still there, in the same form.
# options: --file "$TOP/scripts/packaging"
. "$TESTS/compatibility/lib/releases.sh"
. "$TESTS/compatibility/lib/interface.sh"

describe_interface >present
keeps interface.txt present
