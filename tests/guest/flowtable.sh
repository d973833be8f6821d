#!/usr/bin/env bash
# A flowtable forwards before the forward hook, so fibline beside it would double packets.
# shellcheck source=tests/guest/checks.sh
source "$(dirname "$0")/checks.sh"
need nft:nftables

two_hosts_and_a_router
kernel_forwards r
on r nft -f - <<END
table inet filter {
    flowtable fast { hook ingress priority 0; devices = { r0, r1 }; }
    chain transit { type filter hook forward priority 0; meta l4proto { tcp, udp } flow add @fast; }
}
END
probe udp,tcp a b "${b[@]}"
holds "$(on r cat /proc/net/nf_conntrack)" OFFLOAD

start_fibline router r run r0 r1 --json
by_kernel probe udp,tcp a b "${b[@]}"

step "the flowtable keeps its flows without the chain"
on r nft 'flush chain inet filter transit; delete chain inet filter transit'
by_kernel probe udp a b "${b[@]}"
until_true "fibline names the flowtable" is_aside nftables

step "the flowtable is deleted"
on r nft delete table inet filter
until_true "fibline has no cause to stand aside" is_back
by_fibline probe lite,tcp a b "${b[@]}"
finish router
