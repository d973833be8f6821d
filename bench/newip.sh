#!/usr/bin/env bash
# TCP over New IP against TCP over IPv6, through the same three routers with offloads off.
# shellcheck source=scripts/lab.sh
source "$(dirname "$0")/../scripts/lab.sh"
need iperf3 ethtool python3 ss:iproute2

two_lans_and_a_backbone
for end in a:eth0:1:2 west:lan:1:1 west:out:3:1 backbone:west:3:2 backbone:east:4:1 east:out:4:2 east:lan:2:1 server:eth0:2:2; do
    IFS=: read -r host interface network number <<<"$end"
    on "$host" ip address add "2001:db8:$network::$number/64" dev "$interface" nodad
    on "$host" ethtool --offload "$interface" tx off sg off tso off gso off gro off >/dev/null
done
for route in a:default:1::1 west:default:3::2 backbone:default:4::2 east:default:4::1 server:default:2::1; do
    IFS=: read -r host prefix gateway <<<"$route"
    on "$host" ip -6 route add "$prefix" via "2001:db8:$gateway"
done
on backbone ip -6 route add 2001:db8:1::/64 via 2001:db8:3::1
LIFETIME=900 start_newip_routers
LIFETIME=900 start_fibline server server host eth0 --address 7 --gateway 1 --tun newip --map 2001:db8::7=7
LIFETIME=900 start_fibline a a host eth0 --address 5 --gateway 1 --tun newip --map 2001:db8::5=5 --map 2001:db8::7=82.4.7
start server timeout 900 iperf3 --server >/dev/null 2>&1
until_true "iperf3 listens" lab_is_listening server 5201
python3 -B "$lab_root/bench/newip.py"
