#!/usr/bin/env bash
# TCP and UDP with the offloads that veth has by default, through two fiblines in a row.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need socat iperf3

#  a -- r0 [r] r1 -- s0 [s] s1 -- b
hosts r s
attach 1 r r0 a 9500
connect 3 r r1 s s0 9500
attach 2 s s1 b 9500
default_via r 3 2
default_via s 3 1
start_fibline first r run r0 r1 --json --workers 2
start_fibline second s run s0 s1 --json --engine bpfl --pipeline lockstep
head -c 100000000 /dev/urandom >data
start b timeout 120 iperf3 --server >iperf.log
until_true "iperf3 listens" lab_is_listening b 5201

for b in 198.18.2.2 2001:db8:2::2; do
    answered a $b -s 9452 -M "do"
    copy_over_tcp a b $b data
    on a iperf3 -J -c $b -n 50M | jq -e '.end.sum_received.bytes > 1e6' >/dev/null
    sleep 0.2
    on a iperf3 -J -c $b -u -b 10M -l 1000 -k 500 -w 200K | jq -e '.end.sum | .packets >= 500 and .lost_packets <= 1' >/dev/null
done
finish first '.dropped | .too_big == null and .truncated == null and .bad_checksum == null'

# Path MTU discovery across a link of 1280.
on r ip link set r1 mtu 1280
on s ip link set s0 mtu 1280
start_fibline first r run r0 r1 --json
head -c 5000000 /dev/urandom >data
for b in 198.18.2.2 2001:db8:2::2; do
    copy_over_tcp a b $b data
    holds "$(on a ip route get $b)" 'mtu 1280'
    on a ip route flush cache
    on a ip -6 route flush cache
    holds "$(ping_once a $b -s 1400 -M "do")" 'mtu ?= ?1280'
done

# The smallest MTU, with senders that let routers fragment, offloaded segments too.
on r ip link set r1 mtu 576
on s ip link set s0 mtu 576
set_sysctl a ipv4/ip_no_pmtu_disc 1
on a ip route flush cache
until_true "large pings are fragmented" on a ping -n -c 1 -W 0.3 -s 4000 -M dont 198.18.2.2
copy_over_tcp a b 198.18.2.2 data
finish first '.dropped.too_big >= 4'
finish second
