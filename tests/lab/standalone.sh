#!/usr/bin/env bash
# With --address, a standalone router is an ordinary neighbour to hosts that know nothing of it.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need socat

#  a -- r0 [r] m0 == m0 [b], where b's own kernel is the neighbour, through its twin
hosts r a b
set_sysctl r ipv6/conf/default/disable_ipv6 1
wire 1 r r0 a eth0
address a eth0 1 2
default_via a 1 1
echo '198.18.7.0/24 via 198.18.2.2' >far.routes
start_fibline router r run --standalone r0 m0=memif:link.sock --routes far.routes --json \
    --address r0=198.18.1.1/24 --address r0=2001:db8:1::1/64 --address m0=198.18.2.1/24 --address m0=2001:db8:2::1/64
start_fibline host b run m0=memif:link.sock,role=client
address b m0 2 2
default_via b 2 1
on b ip address add 198.18.7.2/32 dev lo
until_true "the link is up" answers b 198.18.2.1

head -c 1000000 /dev/urandom >data
for address in 198.18.{1.1,2.1} 2001:db8:{1,2}::1; do answered a "$address" -s 1001; done
for address in 198.18.{2,7}.2 2001:db8:2::2; do copy_over_tcp a b "$address" data; done
holds "$(ping_once a 198.18.2.2 -t 1)" 'From 198.18.1.1 .*exceeded'
holds "$(ping_once a 2001:db8:2::2 -t 1)" 'From 2001:db8:1::1 .*exceeded'
holds "$(WAIT=8 ping_once a 198.18.2.9)" 'Host Unreachable'
unanswered a 198.18.1.9
holds "$(ctl neighbors)" "198.18.2.2 +m0 +$(on b ip -j link show m0 | jq -r '.[0].address')"
STATUS=2 refused 'is not among the ports' "$FIBLINE" run --standalone m0=memif:x.sock --address m1=198.18.1.1/24
STATUS=2 refused "a host's address" "$FIBLINE" run --standalone m0=memif:x.sock --address m0=198.18.1.255/24
STATUS=2 refused 'both be on 198.18.1.0/24' "$FIBLINE" run --standalone r0 r1 --address r0=198.18.1.1/24 --address r1=198.18.1.2/24

step "a new peer has a new MAC address"
stop_fibline host
start_fibline host b run m0=memif:link.sock,role=client
address b m0 2 2
default_via b 2 1
until_true "the new peer answers" answers a 198.18.2.2
finish router '.dropped.no_neighbour >= 1'
