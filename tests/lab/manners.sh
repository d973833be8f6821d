#!/usr/bin/env bash
# What fibline does to the machine: at start, when idle, at exit and when refused.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need setpriv:util-linux nft:nftables

two_hosts_and_a_router
attach 3 r r2 c
attach 4 r r3 d
state() {
    on r ip -4 rule
    on r ip -6 rule
    on r nft list ruleset
    on r ip -details link
    on r cat /proc/sys/net/ipv4/ip_forward
}
before=$(state)

refused 'r9. does not exist; this network namespace has r0, r1' on r "$FIBLINE" run r0 r9
refused 'not an Ethernet interface' on r "$FIBLINE" run r0 lo
refused 'CAP_NET_RAW.*setcap' on r setpriv --bounding-set -net_raw "$FIBLINE" run r0 r1
refused 'CAP_NET_ADMIN.*setcap' on r setpriv --bounding-set -net_admin "$FIBLINE" run r0 r1
same "$before" "$(state)" "the machine after refusals"

# Two side by side, each with a fanout group on each port.
start_fibline router r run r0 r1 --json --workers 2 --engine bpfl --pipeline lockstep
start_fibline other r run r2 r3 --json --workers 2
same '198.18.3.0/24 198.18.4.0/24' \
    "$(grep -oP 'route to \K\S+(?= is encapsulated or leaves by no port)' router.log | xargs)" "the stray routes"
refused 'another fibline is forwarding on r1' on r "$FIBLINE" run r1
answered a 198.18.2.2
answered c 198.18.4.2
holds "$(ping_once a 198.18.3.2)" 'Net Unreachable'

stays_idle router 4 2
finish other
finish router '.dropped.not_a_port == 1'
same "$before" "$(state)" "the machine after an exit"
