# shellcheck shell=bash
# options: --packages 'systemd open-iscsi multipath-tools' --file "$TOP/scripts/packaging/systemd"
# needs: FULL
# With Debian's own units, the generated order has no cycle, and every transport service is part of it.
. "$TESTS/rcachectl/lib/ctl.sh"

ln -sf /opt/rcache/bin/rcachectl /usr/bin/
cp /opt/rcache/bin/systemd/*.service /usr/lib/systemd/system/
echo 'nbd0 127.0.0.1 disk' >/etc/nbdtab
cat >rcache.toml <<'END'
version = 1

[rcache0]
backing = "/dev/vda"
size = "8M"
tiers = ["/dev/nbd0", "127.0.0.1"]

[rcache1]
backing = "/dev/vdb"
size = "8M"
mirror = "127.0.0.1"
auto = true

[export.main]
listen = "127.0.0.1"
size = "9M"
END
units=/etc/systemd/system
rcachectl generate units $units --config rcache.toml

services=({iscsid,open-iscsi,multipathd,nvmf-autoconnect,nvmefc-boot-connections,blk-availability,nbd@nbd0}.service)
cat >$units/everything.target <<END
[Unit]
Wants=multi-user.target remote-fs.target network.target ${services[*]}
END

# Prints how systemd would order a boot.
plan() { SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no --generators=no everything.target "$@" 2>&1 || true; }

plan rcache@rcache1.service rcache-tiers@rcache0.service >plan.txt
must_fail grep 'ordering cycle' plan.txt
for unit in rcache@rcache0.service rcache@rcache1.service rcache-tiers@rcache0.service "${services[@]}"; do
	grep -q "Installed new job $unit/start" plan.txt || fail "$unit is no part of the boot"
done
for unit in rcache@rcache1 rcache-tiers@rcache0; do
	awk -v unit="$unit.service:" '$2 == "Unit" {inside = $3 == unit} inside && $1 == "After:" {print $2}' plan.txt >after.txt
	for service in "${services[@]}" rcache-export@main.service; do
		grep -qFx "$service" after.txt || fail "$unit is not after $service"
	done
done

echo "A local cache that waited for the fabric would be seen to make a cycle"
echo After=nvmf-autoconnect.service >>$units/rcache@rcache0.service.d/50-rcache.conf
plan >plan.txt
grep -q 'ordering cycle' plan.txt
