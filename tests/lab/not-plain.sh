#!/usr/bin/env bash
# What is not plain fares as it would under the kernel alone. oracle.sh has the IP options.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need nft:nftables tc:iproute2

vlan_tags() {
    local tags seen
    forwarding_lab
    for tags in 81000063 88a80063 8100000081000063 8100006381000000; do
        seen=$(datagrams tagged $tags)
        same '' "$seen" "what b gets of packets with the tags $tags"
    done
    for tags in 81000000 8100a000; do
        same 'untagged untagged' "$(datagrams tagged $tags)" "what b gets of packets with the priority tag $tags"
    done
    finish router
}

link_with_arp_off() {
    two_hosts_and_a_router
    kernel_forwards r
    # Without ARP the kernel sends to the link's MAC, so both ends have the same.
    on b ip link set eth0 address 02:00:00:00:02:01 arp off
    on r ip link set r1 arp off
    start_fibline router r run r0 r1 --json
    pings_cross
    finish router
}

rule_for_the_routers_traffic() {
    two_hosts_and_a_router
    attach 3 r r2 c
    kernel_forwards r
    start_fibline router r run r0 r1 --json
    on r ip route add 198.18.2.2 via 198.18.3.2 table 7
    on r ip route add 198.18.3.2 via 198.18.2.2 table 7
    on r ip rule add iif lo lookup 7
    sleep 1
    fibline_forwards
    answered a 198.18.3.2
    finish router '(.standing_aside // []) == []'
}

# arrivals_from SOURCE: how many packets b gets of one that a sends.
arrivals_from() {
    on b nft "flush ruleset; add table ip t; add chain ip t c { type filter hook prerouting priority 0; }
        add rule ip t c ip saddr $1 counter"
    ping_once a 198.18.2.2 -I "$1" >/dev/null
    on b nft list ruleset | grep -oP 'packets \K\d+'
}

guard_has() { [[ $(on r nft list ruleset) == *"$1"* ]]; }

# Linux takes such sources until the namespace has had a local route of a user's.
sources_with_local_routes() {
    local source sources=(198.19.14.2 198.18.2.255)
    forwarding_lab
    set_sysctl r ipv4/conf/all/rp_filter 0
    set_sysctl r ipv4/conf/r0/rp_filter 0
    on r ip address add 198.19.14.1/28 dev lo
    until_true "the guard knows the network" guard_has 198.19.14.0/28
    fibline_forwards
    for source in "${sources[@]}"; do
        on a ip address add "$source" dev eth0
        same 1 "$(arrivals_from "$source")" "the packets from $source"
    done
    on r ip route add local 198.19.15.1 dev lo
    on r ip route delete local 198.19.15.1 dev lo
    for source in "${sources[@]}"; do
        same 0 "$(arrivals_from "$source")" "the packets from $source after a local route"
    done
    finish router
}

too_big_for_many_destinations() {
    local network
    two_hosts_and_a_router 1500 1400
    kernel_forwards r
    on r ip route add 198.19.4.0/24 via 198.18.2.2
    on r ip route add 2001:db8:94::/64 via 2001:db8:2::2
    for network in 198.19.4.0/24 2001:db8:94::/64; do on b ip route add local $network dev lo; done
    start_fibline router r run r0 r1 --json
    fibline_forwards
    for network in 198.19.4. 2001:db8:94::; do
        same 200 "$(datagrams too-big ${network}1 200)" "the errors for 200 destinations from ${network}1"
    done
    finish router
}

# The router's errors are of both kinds: for a TTL, and for a host that does not answer.
errors_pass_the_output_firewall() {
    local b report
    set_sysctl r ipv4/icmp_ratemask 0
    set_sysctl r ipv6/icmp/ratelimit 0
    for family in ipv4 ipv6; do set_sysctl r $family/neigh/r1/retrans_time_ms 100; done
    start_fibline router r run r0 r1 --json
    fibline_forwards
    for b in 198.18.2.2 2001:db8:2::2; do holds "$(WAIT=4 ping_once a $b -t 1)" 'xceeded'; done
    on b ip address add 198.18.2.3/24 dev eth0
    on b nft 'add table arp mute; add chain arp mute c { type filter hook input priority 0; }
        add rule arp mute c arp daddr ip 198.18.2.3 drop'
    holds "$(WAIT=6 ping_once a 198.18.2.3)" 'Host Unreachable'

    on r nft 'add table inet f; add chain inet f c { type filter hook output priority 0; }
        add rule inet f c meta l4proto icmp drop; add rule inet f c icmpv6 type time-exceeded drop'
    fibline_forwards
    report=$(ping_once a 198.18.2.2 -t 1; ping_once a 2001:db8:2::2 -t 1; WAIT=5 ping_once a 198.18.2.3)
    same 3 "$(grep -c ' 0 received, 100% packet loss' <<<"$report")" "the pings that met silence, in: $report"
    finish router
}

output_firewall() {
    two_hosts_and_a_router
    kernel_forwards r
    errors_pass_the_output_firewall
}

output_firewall_without_kernel_forwarding() {
    two_hosts_and_a_router
    errors_pass_the_output_firewall
}

# bpf_program COMMAND...
bpf_program() {
    forwarding_lab
    start_fault "$@"
    until_true "it stands aside" is_aside bpf
    unanswered a 198.18.2.2
    unanswered a 2001:db8:2::2
    stop_fault
    fibline_forwards
    finish router
}

tcx_program() { bpf_program drop-by-tcx r0; }
netfilter_program() { bpf_program drop-by-netfilter; }

qdisc_on_a_twin() {
    #  a -- r0 [r] m0 == m0 [s] s1 -- b
    hosts r s
    attach 1 r r0 a
    attach 2 s s1 b
    kernel_forwards r
    start_fibline router r run r0 m0=memif:link.sock --json
    start_fibline second s run s1 m0=memif:link.sock,role=client --json
    address r m0 3 1
    address s m0 3 2
    default_via r 3 2
    default_via s 3 1
    fibline_forwards
    answered a 198.18.2.2 -s 1000
    # A token bucket drops what is larger than its burst, whatever the rate.
    on r tc qdisc add dev m0 root tbf rate 1mbit burst 500 limit 10000
    unanswered a 198.18.2.2 -s 1000
    until_true "it stands aside" is_aside tc
    pings_cross
    on r tc qdisc del dev m0 root
    fibline_forwards
    answered a 198.18.2.2 -s 1000
    finish second
    finish router
}

cases vlan_tags link_with_arp_off rule_for_the_routers_traffic sources_with_local_routes too_big_for_many_destinations \
    output_firewall output_firewall_without_kernel_forwarding tcx_program netfilter_program qdisc_on_a_twin -- "$@"
