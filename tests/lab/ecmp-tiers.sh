#!/usr/bin/env bash
# Routers in a row choose their paths independently, and as before after a restart.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

#                 r1 -- in [s] out0, out1 -- b
#  a -- r0 [r] <
#                 r2 -- in [t] out0, out1 -- b
hosts r s t b
attach 1 r r0 a
connect 2 r r1 s in
connect 3 r r2 t in
connect 4 s out0 b s0
connect 5 s out1 b s1
connect 6 t out0 b t0
connect 7 t out1 b t1
on b ip address add 198.19.1.1/32 dev lo

# split ROUTER LINK LINK
split() {
    on "$1" ip route add 198.19.1.0/24 nexthop via "198.18.$2.2" nexthop via "198.18.$3.2"
    answered "$1" "198.18.$2.2"
    answered "$1" "198.18.$3.2"
}
split r 2 3
split s 4 5
split t 6 7

has_forwarded_all() {
    for router in s t; do on $router "$FIBLINE" ctl stats --json; done | jq -es 'map(.forwarded) | add == 1000'
}

# count_flows FILE: how many take each of the four paths
count_flows() {
    start_fibline r r run r0 r1 r2 --json
    for router in s t; do start_fibline $router $router run in out0 out1 --json; done
    datagrams flows 198.18.1.2 198.19.1.1 1000
    until_true "all flows have crossed" has_forwarded_all
    for router in r s t; do finish $router; done
    jq -cs 'map(.ports | .out0 // 0, .out1 // 0)' s.out t.out >"$1"
}
count_flows first
meets first 'min > 150'
count_flows second
same "$(<first)" "$(<second)" "the flows on the four paths after a restart"
