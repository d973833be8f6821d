#!/usr/bin/env bash
# The guard lets the kernel forward for a stopped router, and does no harm in a saved ruleset.
# shellcheck source=tests/guest/checks.sh
source "$(dirname "$0")/checks.sh"
need nft:nftables

two_hosts_and_a_router
kernel_forwards r
on r nft 'add table inet host; add chain inet host in { type filter hook input priority 0; }'
probe udp a b "${b[@]}"
start_fibline router r run r0 r1 --json
by_fibline probe lite a b "${b[@]}"

step "the router is stopped and continued"
ROUTER_PID=${lab_pids[router]} probe fails-open a b "${b[@]}"
by_fibline probe lite a b "${b[@]}"

step "a saved ruleset is loaded beside the router"
on r nft list ruleset >saved.nft
holds "$(<saved.nft)" 'table inet host'
on r nft -f saved.nft
probe udp a b "${b[@]}"
# Debian's /etc/nftables.conf begins so.
cat - saved.nft <<<'flush ruleset' >flushing.nft
on r nft -f flushing.nft
by_fibline probe lite a b "${b[@]}"
finish router

step "it is loaded with no router, as at a boot"
on r nft -f flushing.nft
probe udp a b "${b[@]}"
start_fibline router r run r0 r1 --json
by_fibline probe lite a b "${b[@]}"
finish router
