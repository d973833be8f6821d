#!/usr/bin/env bash
# Installs fibline from a packaged crate, from a git URL and from a .deb, and runs each elsewhere.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# Reusing the tests' dependencies and leaving fibline unoptimised keeps this short.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$project/target}
install=(cargo install --quiet --locked --profile test --config profile.test.package.fibline.opt-level=0)
cd "$scratch"

# try BINARY
try() {
    "$1" gen routes --count 300 --out routes
    "$1" gen traffic --routes routes --count 100 --out in.pcap
    "$1" replay in.pcap --routes routes --out out.pcap --json | grep -q '"forwarded": 100'
}

cargo package --quiet --locked --no-verify --allow-dirty --manifest-path "$project/Cargo.toml"
tar xf "$CARGO_TARGET_DIR"/package/fibline-*.crate --touch
"${install[@]}" --path fibline-*/ --root crate
"${install[@]}" --git "file://$project" --root git fibline
package=$(FIBLINE=$scratch/git/bin/fibline "$project/scripts/make-deb.sh" .)
dpkg-deb --extract "$package" deb
lintian --allow-root --fail-on error fibline_*.deb
sed "s|/usr/bin/fibline|$scratch/deb&|" deb/lib/systemd/system/fibline.service >fibline.service
systemd-analyze verify --man=no ./fibline.service

for binary in crate/bin/fibline git/bin/fibline deb/usr/bin/fibline; do try $binary; done
cp -r deb/usr/share/fibline tutorial
grep '^fibline .* pcap/' deb/usr/share/doc/fibline/docs/tutorial.md >tutorial/steps
(cd tutorial && PATH=$scratch/deb/usr/bin:$PATH bash -e steps >/dev/null && test -s hw/Makefile -a -x scripts/veth-demo.sh)
crate/bin/fibline demo >crate.demo &
git/bin/fibline demo >git.demo
wait $!
[[ $(cat ./*.demo | grep -c 'All answers agreed') == 2 ]]
ls deb/usr/share/man/man1/fibline{,-run,-ctl-route-add}.1.gz deb/lib/systemd/system/fibline.service \
    deb/usr/share/bash-completion/completions/fibline deb/usr/share/zsh/vendor-completions/_fibline >/dev/null
echo "the crate, the git URL and the .deb each give a working fibline"
