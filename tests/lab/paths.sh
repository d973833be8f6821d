#!/usr/bin/env bash
# Which path a packet takes, and which packets are refused, without standing aside.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

two_hosts_and_a_router
attach 3 r r2 c
attach 4 r r3 d
kernel_forwards r
set_sysctl r ipv4/conf/all/accept_source_route 0
start_fibline router r run r0 r1 r2 r3 --json
for n in 2 3 4; do
    answered a 198.18.$n.2
    answered a 2001:db8:$n::2
done

on r ip route add 198.19.1.0/24 nexthop via 198.18.2.2 nexthop via 198.18.3.2
on r ip route add 2001:db8:91::/48 nexthop via 2001:db8:2::2 nexthop via 2001:db8:3::2
routes_to 2001:db8:91::1 'r1.*r2'
for server in 198.19.1.1 2001:db8:91::1; do
    spread=$(flows spread udp $server)
    holds "$spread" '^[bc]{100}$'
    holds "$spread" '(b.*){25}'
    holds "$spread" '(c.*){25}'
    same "$spread" "$(flows spread too-big $server)" "the servers that hear of their own packets (RFC 7690)"
done
spread=$(flows spread labels 2001:db8:91::1)
holds "$spread" '(b.*){25}'
holds "$spread" '(c.*){25}'

for n in 2 3 4; do on r ip nexthop add id $n via 198.18.$n.2 dev r$((n - 1)); done
on r ip nexthop add id 9 group 2/3/4 type resilient buckets 64
on r ip route add 198.19.2.0/24 nhid 9
routes_to 198.19.2.1 'r1.*r2.*r3'
spread=$(flows spread udp 198.19.2.1)
holds "$spread" 'c'
on r ip nexthop del id 3
routes_to 198.19.2.1 'r1[^2]*198.18.4.2'
holds "$(flows spread udp 198.19.2.1)" "^${spread//c/[bd]}$"

# A path whose neighbour has failed gets no flows while there is another.
on r ip route add 198.19.3.0/24 nexthop via 198.18.2.9 nexthop via 198.18.3.2
on r ip neighbour replace 198.18.2.9 dev r1 nud failed
avoids_the_failed() { [[ $(flows spread udp 198.19.3.1) =~ ^c{100}$ ]]; }
until_true "all flows take the path that answers" avoids_the_failed

on r ip route add default via 2001:db8:2::2 pref low
on r ip -6 route append default dev r2 pref high
routes_to 2001:db8:99::1 'dev r2$'

local_before=$(stats | jq -e .local)
holds "$(flows spread source-routed 198.19.1.1)" '^\.{100}$'
stats | jq -e ".local >= $local_before + 100" >/dev/null || fail "source-routed packets were not left to the kernel"
set_sysctl r ipv4/conf/all/rp_filter 1
holds "$(flows spread spoofed 198.19.1.1)" '^\.{100}$'
# Packets that come while it learns of the change are the kernel's, so these show fibline's check.
fibline_forwards
holds "$(flows spread spoofed 198.19.1.1)" '^\.{100}$'

on r "$FIBLINE" ctl route add 198.18.2.2/32 dev r1 mtu 1300
holds "$(ping_once a 198.18.2.2 -s 1400 -M "do")" 'mtu = 1300'

on r ip address add 2001:db8:1::1:1/64 dev r0 nodad
on r ip address change 2001:db8:1::1/64 dev r0 nodad preferred_lft 0
is_from_the_preferred() { [[ $(ping_once a 2001:db8:2::2 -t 1) == *'From 2001:db8:1::1:1 '* ]]; }
until_true "errors come from the address that is not deprecated" is_from_the_preferred

on r ip neighbour replace 198.18.3.2 dev r2 lladdr 02:00:00:00:03:02 nud stale extern_learn
answered a 198.18.3.2
sleep 1.2
holds "$(on r ip neighbour show 198.18.3.2)" extern_learn

set_sysctl r ipv6/conf/all/forwarding 0
unanswered a 2001:db8:2::2
answered a 198.18.3.2
finish router '(.standing_aside // []) == [] and .dropped.source_route == null and .dropped.reverse_path >= 100'

on r ip link add link r0 name m0 up type macvlan
start_fibline router r run m0 r1 --json
holds "$(<router.log)" 'this is no router'
holds "$(<router.log)" 'r0 answers ARP for the addresses of its macvlan m0'
finish router
