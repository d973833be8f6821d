#!/usr/bin/env bash
# The forwarder's table follows the kernel's main table, also where the kernel says nothing.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

two_hosts_and_a_router
attach 3 r r2 c
start_fibline router r run r0 r1 r2 --json
route() { on r ip route "$@"; }

for net in 198.19.1.0/24,198.19.1.1,198.18.2.2,198.18.3.2 2001:db8:91::/48,2001:db8:91::1,2001:db8:2::2,2001:db8:3::2; do
    IFS=, read -r prefix inside b c <<<"$net"
    route add "$prefix" via "$b" metric 200
    route add "$prefix" via "$c" metric 100
    routes_to "$inside" "via $c"
    route del "$prefix" metric 100
    routes_to "$inside" "via $b"
    route replace "$prefix" metric 200 nexthop via "$b" weight 3 nexthop via "$c"
    routes_to "$inside" "via $b dev r1 weight 3 .*via $c"
    for kind in blackhole unreachable prohibit; do
        route replace $kind "$prefix" metric 200
        routes_to "$inside" "^$kind"
    done
    route del "$prefix" metric 200
    routes_to "$inside" '^-$'
done

# IPv6 paths come and go one at a time.
route add 2001:db8:92::/48 via 2001:db8:2::2
route append 2001:db8:92::/48 via 2001:db8:3::2
routes_to 2001:db8:92::1 'dev r1.*dev r2'
route del 2001:db8:92::/48 via 2001:db8:2::2
routes_to 2001:db8:92::1 '48 via 2001:db8:3::2 dev r2$'

on b ip address add 198.19.2.1/32 dev lo
route add 198.19.2.0/24 via inet6 2001:db8:2::2
routes_to 198.19.2.1 '2001:db8:2::2'
answered a 198.19.2.1

for compatible in 1 0; do
    set_sysctl r ipv4/nexthop_compat_mode $compatible
    on r ip nexthop add id 1 via 198.18.2.2 dev r1
    on r ip nexthop add id 2 via 198.18.3.2 dev r2
    on r ip nexthop add id 3 group 1,4/2
    route add 198.19.3.0/24 nhid 3
    routes_to 198.19.3.1 'dev r1 weight 4 .*dev r2'
    on r ip nexthop replace id 2 via 198.18.1.2 dev r0
    routes_to 198.19.3.1 'dev r0'
    on r ip nexthop del id 1
    routes_to 198.19.3.1 '24 via 198.18.1.2 dev r0$'
    on r ip nexthop del id 2
    routes_to 198.19.3.1 '^-$'
done

# IPv4 routes vanish without a message when their link or address goes.
route add 198.19.4.0/24 via 198.18.3.2
routes_to 198.19.4.1 'dev r2'
on r ip address del 198.18.3.1/24 dev r2
routes_to 198.19.4.1 '^-$'
route add 198.19.5.0/24 dev r2
routes_to 198.19.5.1 'dev r2'
on r ip link set r2 down
routes_to 198.19.5.1 '^-$'

route add 198.19.6.0/24 via 198.18.2.2 table 7
routes_to 198.19.6.1 '^-$'

signal_fibline router STOP
seq 0 99999 | awk '{ printf "route add 100.%d.%d.%d/32 via 198.18.2.2\n", $1 / 65536, $1 / 256 % 256, $1 % 256 }' | on r ip -batch -
route del 198.19.2.0/24
signal_fibline router CONT
TIMEOUT=60 until_true "the tables agree" tables_agree
same 100000 "$(grep -c '^100\.' our.routes)" "routes added during the stop"
until_true "it is back from the stall" is_back
answered a 198.18.2.2
finish router
