#!/usr/bin/env bash
# Neighbours are found and checked through the kernel, and route files win a tie.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

two_hosts_and_a_router
set_sysctl r ipv4/neigh/r1/delay_first_probe_time 1
set_sysctl r ipv4/neigh/r1/retrans_time_ms 100
on r ip neighbour add 198.18.2.2 lladdr 02:00:00:00:02:99 dev r1 nud stale
address b eth0 7 2
on r ip route add blackhole 198.18.7.0/24
echo '198.18.7.0/24 via 198.18.2.2' >extra.routes
start_fibline router r run r0 r1 --json --routes extra.routes
until_true "a wrong stale MAC is corrected" answers a 198.18.2.2
answered a 198.18.7.2

# A host that has the address but does not answer for it.
on b ip link set eth0 arp off
on b ip address add 198.18.2.3/24 dev eth0
holds "$(WAIT=6 ping_once a 198.18.2.3)" 'Host Unreachable'
finish router '.dropped.no_neighbour == 1'
