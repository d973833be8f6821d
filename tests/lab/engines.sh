#!/usr/bin/env bash
# First pings and traceroute with every engine and driver, whatever ip_forward says.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need traceroute

two_hosts_and_a_router
forwarding=0
for engine in native bpfl polp cam reference; do
    for driver in inline lockstep; do
        forwarding=$((1 - forwarding))
        set_sysctl r ipv4/ip_forward $forwarding
        set_sysctl r ipv6/conf/all/forwarding $forwarding
        for host in r a b; do on $host ip neighbour flush all; done
        start_fibline router r run r0 r1 --json --engine $engine --pipeline $driver
        for network in 198.18.N. 2001:db8:N::; do
            answered a "${network/N/2}2"
            answered a "${network/N/2}1"
            same "${network/N/1}1 ${network/N/2}2" \
                "$(on a traceroute -n -q 1 -N 1 -m 3 -I "${network/N/2}2" | awk 'NR > 1 { print $2 }' | xargs)" traceroute
        done
        # A kernel that forwards makes the errors itself.
        finish router ".forwarded == 16 and .generated == $((forwarding ? 0 : 2))"
    done
done
