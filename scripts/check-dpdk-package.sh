#!/usr/bin/env bash
# Packs $FIBLINE, which must have the feature dpdk, and checks the package and its unit.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

package=$("$project/scripts/make-deb.sh" --dpdk "$scratch")
lintian --allow-root --fail-on error "$package"
dpkg-deb --field "$package" Depends | grep -oE 'librte-[a-z0-9-]+' | xargs dpkg --status >/dev/null
dpkg-deb --extract "$package" "$scratch/deb"
units=$scratch/deb/lib/systemd/system
sed -i "s|/usr/bin/fibline|$scratch/deb&|" "$units/fibline.service"
systemd-analyze verify --man=no "$units/fibline.service"
cmp "$project/packaging/dpdk.conf" "$units/fibline.service.d/dpdk.conf"
"$scratch/deb/usr/bin/fibline" run --standalone p=dpdk:net_null0 --socket "$scratch/control" --duration 0.1 >/dev/null
echo "the package with DPDK gives a working fibline"
