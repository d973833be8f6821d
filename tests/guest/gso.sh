#!/usr/bin/env bash
# Before Linux 6.2 a packet socket cannot receive UDP GSO, and it never can SCTP's. Both must arrive.
# shellcheck source=tests/guest/checks.sh
source "$(dirname "$0")/checks.sh"
need ethtool

two_hosts_and_a_router
kernel_forwards r
# Otherwise a would cut the packets up before the router saw them.
holds "$(on a ethtool --show-features eth0)" 'tx-udp-segmentation: on'
probe sctp,long-gso,short-gso a b "${b[@]}"

start_fibline router r run r0 r1 --json
by_fibline probe tcp a b "${b[@]}"
step "UDP GSO above the MTU"
probe long-gso a b "${b[@]}"
step "SCTP"
by_kernel probe sctp a b "${b[@]}"
step "UDP GSO within the MTU"
probe short-gso a b "${b[@]}"
finish router
