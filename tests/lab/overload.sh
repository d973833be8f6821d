#!/usr/bin/env bash
# Every frame is accounted for, under overload too, and no flow is reordered.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

quiet_lab
for flags in '' '--workers 2' '--engine bpfl --pipeline lockstep --burst 32'; do
    # shellcheck disable=SC2086 # Several flags.
    start_fibline router r run r0 r1 --routes fixed.routes --json $flags
    arrived=$(frames flood 60000 b "${lab_pids[router]}")
    same 0 "$(jq .reordered <<<"$arrived")" "reordered packets"
    finish router ".packets + .ring_drops.r0 == 60000 and .ring_drops.r0 > 0 and .forwarded == $(jq .received <<<"$arrived")
        and .latency_ns.samples == .forwarded and .latency_ns.max > 1e6"
done

# What goes back out of its own port is not received a second time, in a fanout group either.
set_sysctl a ipv4/conf/eth0/rp_filter 0
start_fibline router r run r0 r1 --routes fixed.routes --json --workers 2
same 200 "$(frames flood 200 a | jq .received)" "packets sent back"
finish router '.packets == 200 and .ports.r0 == 200'

# A busy interface that is no port is never heard, not even while the sockets are opened.
hosts c
wire 3 r r2 c eth0
on r ip address add 198.18.3.1/24 dev r2
on c ip address add 198.18.3.2/24 dev eth0
start c ping -n -q -f -w 60 198.18.3.1 >flood.txt
flood=$!
has_flood_begun() { on r ip -s -j link show r2 | jq -en 'input[0].stats64.rx.packets > 100'; }
until_true "the flood has begun" has_flood_begun
start_fibline router r run r0 r1 --json --workers 2
finish router '.packets == 0'
kill -INT $flood
wait $flood
holds "$(<flood.txt)" ' [1-9][0-9]* received'
