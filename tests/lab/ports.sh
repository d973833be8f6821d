#!/usr/bin/env bash
# Ports come and go, and a flow between two others loses nothing.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need socat

two_hosts_and_a_router
attach 3 r r2 c
echo '198.19.7.0/24 via 198.18.4.2 dev veth-d' >static.routes
start_fibline router r run r0 r1 r2 'veth*' --json --routes static.routes
is() { ctl port list --json | jq -e "any(.ports[]; .name == \"$1\" and .state == \"$2\")"; }
has_ports() { ctl port list --json | jq -e ".ports | length == $1"; }
answered a 198.18.2.2
begin_flow

answered a 198.18.3.2
on r ip link del r2
until_true "r2 is missed" is r2 absent
connect 3 r r2 c eth0
default_via c 3 1
until_true "r2 is taken up again" is r2 up
answered a 198.18.3.2
same 6 "$(stats | jq .ports.r2)" "the packets sent by r2 in both its lives"

on r sh -ec 'ip link set r2 netns c; ip -n c link set r2 netns r; ip link set r2 up'
address r r2 3 1
until_true "c answers after r2's absence" answers a 198.18.3.2
ctl port del r2
holds "$(ping_once a 198.18.3.2)" 'Net Unreachable'
ctl port add r2
answered a 198.18.3.2
refused 'does not exist' ctl port add r9

attach 4 r veth-d d
on d ip address add 198.19.7.1/32 dev lo
until_true "a port that matches carries the file's route" answers a 198.19.7.1

[[ -w /dev/net/tun ]] || fail "this needs to write to /dev/net/tun"
hosts e
# socat ends if it has a packet to send before the other end is there.
for host in r e; do set_sysctl $host ipv6/conf/default/disable_ipv6 1; done
start r timeout 200 socat TUN:198.18.5.1/24,tun-name=tun0,iff-no-pi,iff-up UNIX-SENDTO:e.sock,bind=r.sock 2>/dev/null
start e timeout 200 socat TUN:198.18.5.2/24,tun-name=tun0,iff-no-pi,iff-up UNIX-SENDTO:r.sock,bind=e.sock 2>/dev/null
until_true "both ends are there" test -S e.sock -a -S r.sock
until_true "the tunnel is up" answers r 198.18.5.2
on e ip route add default dev tun0
ctl port add tun0
answered a 198.18.5.2
head -c 3000000 /dev/urandom >data
copy_over_tcp a e 198.18.5.2 data
copy_over_tcp e a 198.18.1.2 data
ctl port del tun0

churn() {
    for batch in "$@"; do
        for n in {0..9}; do echo "link add veth$batch$n up type veth peer name far$batch$n"; done | on r ip -batch -
        until_true "ten more are ports" has_ports 15
        for n in {0..9}; do echo "link set veth$batch$n group 7"; done | on r ip -batch -
        on r ip link del group 7
        until_true "they have gone" has_ports 5
    done
}
churn {1..10}
sleep 0.5
descriptors=$(count_of router fd)
memory=$(resident router)
churn {11..20}
is_flat() { (($(count_of router fd) <= descriptors && $(resident router) < memory + 16000)); }
until_true "descriptors and memory are as they were" is_flat
end_flow
meets flow.json '.sent > 1000 and .lost == 0 and .doubled == 0'
finish router '.received | length < 90'
