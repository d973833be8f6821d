#!/usr/bin/env bash
# One set of crafted frames through the kernel and through fibline. Nothing may differ.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

two_hosts_and_a_router 1500 1280
for network in 3 4 5 6; do address b eth0 $network 2; done
for route in 'blackhole 4' 'unreachable 5' 'prohibit 6'; do
    on r ip route add "${route% *}" "198.18.${route#* }.0/24"
    on r ip route add "${route% *}" "2001:db8:${route#* }::/64"
done
kernel_forwards r
set_sysctl r ipv4/icmp_ratemask 0
set_sysctl r ipv6/icmp/ratelimit 0
answered a 198.18.2.2
answered a 2001:db8:2::2
answered a fe80::ff:fe00:101%eth0
frames oracle >kernel

for flags in '' '--engine bpfl --pipeline lockstep --workers 1'; do
    # The kernel earns back one error about a missing route each second, up to five.
    sleep 5
    # shellcheck disable=SC2086 # Several flags.
    start_fibline router r run r0 r1 --json $flags
    frames oracle >ours
    finish router '.forwarded > 80 and .dropped.bad_checksum == 1 and .dropped.other_host == 1'
    diff kernel ours | cut -c 1-260 >differences.log || fail "these cases differ: $(sed -n 's/^> \([^/]*\):.*/\1/p' differences.log)"
    holds "$(<ours)" '^vlan tag:$'
    holds "$(<ours)" '^priority tag: b/0/\S*$'
    holds "$(<ours)" '^ipv4 record route: b/\S*070708c6120201'
    holds "$(<ours)" '^ipv4 bad option: a/\S*$'
    holds "$(<ours)" '^ipv4 to be fragmented: b/\S* b/\S*$'
    holds "$(<ours)" '^ipv6 ttl 1: a/\S*$'
done
