#!/usr/bin/env bash
# Unchanged programs over New IP, across three routers with a small link in the middle.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need curl iperf3 socat tcpdump traceroute tshark

two_lans_and_a_backbone 1280
start_fibline server server host eth0 --address 7 --gateway 1 --json --tun newip \
    --map 2001:db8::7=7 --map 198.18.0.7=7 --pool 2001:db8:9::/126
start_fibline a a host eth0 --address 5 --gateway 1 --json --tun newip --pool 198.18.9.0/24 --pool 2001:db8:8::/64 \
    --map 2001:db8::5=5 --map 198.18.0.5=5 --map 2001:db8::7=82.4.7 --map 198.18.0.7=82.4.7 --map 198.18.0.8=83.1
head -c 100000000 /dev/urandom >large
head -c 300000 large >small
serve_over_http server small

iperf_through() {
    start server timeout 60 iperf3 --server --one-off >/dev/null
    local server=$!
    until_true "iperf3 listens" lab_is_listening server 5201
    on a iperf3 --client "$1" --json --time 1 "${@:3}" >iperf.json || fail "iperf3 ${*:3} to $1: $(jq .error iperf.json)"
    meets iperf.json "$2"
    wait $server
}

for engine in native "cam --pipeline lockstep"; do
    step "curl, iperf3 and a copy, with $engine"
    # shellcheck disable=SC2086 # The engine comes with its flags.
    start_newip_routers --engine $engine
    for server in '[2001:db8::7]' 198.18.0.7; do
        on a curl --silent --show-error --noproxy '*' --max-time 20 "http://$server/" | cmp - small
    done
    iperf_through 2001:db8::7 '.end.sum_received.bytes > 1e6'
    iperf_through 198.18.0.7 '.end.sum.packets > 100 and .end.sum.lost_percent < 5' --udp --length 1000 --bitrate 4M
    copy_over_tcp a server 2001:db8::7 large
    [[ $engine != native ]] || for router in west backbone east; do finish $router; done
done

step "the small link was discovered"
holds "$(on a ip route get 198.18.0.7; ping_once a 198.18.0.7 -s 1400 -M "do")" 'mtu ?=? ?12[0-9][0-9]'
holds "$(ping_once a 2001:db8::7 -s 1400 -M "do")" 'mtu.*1[23][0-9][0-9]'

step "ping and traceroute, seen by tshark"
start backbone timeout 60 tcpdump -Z root -i east --immediate-mode -U -w - 2>tcpdump.log >link.pcap
capture=$!
until_true "tcpdump listens" grep -q listening tcpdump.log
for server in 2001:db8::7 198.18.0.7; do
    answered a $server
    hops=$(on a traceroute -n -N 1 -q 1 -m 6 $server | awk 'NR > 1 { print $2 }' | xargs)
    # The backbone has the pool's first address, since it told of the small link.
    same "2 1 3 $server" "$(sed 's/2001:db8:8:://g; s/198.18.9.//g' <<<"$hops")" "the routers to $server"
done
on a curl --silent --noproxy '*' --max-time 20 "http://198.18.0.7/" | cmp - small
holds "$(ping_once a 198.18.0.8)" 'From 198.18.9.1 .*Net Unreachable'
holds "$(ping_once a 198.18.9.200)" 'Host Unreachable'
kill $capture
wait $capture
cp "$lab_root/scripts/newip.lua" .
chmod -R a+rX .
# tshark runs no Lua for root.
as_user=(env HOME=/run/lab)
((EUID != 0)) || as_user=(unshare --user "${as_user[@]}")
seen=$("${as_user[@]}" tshark -n -X lua_script:newip.lua -r link.pcap -Y 'not icmpv6' \
    -T fields -e eth.type -e newip.checksum_good -e _ws.col.Info 2>/dev/null)
same "0xeadd 1" "$(cut -f1,2 <<<"$seen" | sed s/True/1/ | sort -u | xargs)" "the frames on the link"
for info in 'Echo reply 3' 'TTL expired: 53.17.5 to 82.4.7' 'Unreachable \(no such port\)' 'SYN'; do
    holds "$seen" "$info"
done

step "the host's own ping and traceroute name the cause and the router"
probe() {
    on b "$FIBLINE" host eth0 --address 6 --gateway 1 "$@"
}
same "1 9.1.2 9.2.2 82.4.7" "$(probe --traceroute 82.4.7 2>&1 | awk '/^ *[0-9]/ { print $2 }' | xargs)" "the route"
refused '83.1 did not answer: no route, says 9.1.2' probe --ping 83.1 --count 1
refused 'too big for an MTU of 1280, says 9.1.2' probe --ping 82.4.7 --count 1 --size 1400
refused 'the next hop is silent, says 9.2.2' probe --ping 82.4.99 --count 1
refused 'the neighbour 44 is not on the link' probe --ping 44 --count 1

step "the server's pool of three has a, the router that told of the small link, and room for one more"
for caller in 11 12; do
    start_fibline caller b host eth0 --address $caller --gateway 1 --tun newip --map 2001:db8::6=$caller --map 2001:db8::7=82.4.7
    if ((caller == 11)); then answered b 2001:db8::7; else holds "$(ping_once b 2001:db8::7)" ' 0 received'; fi
    stop_fibline caller
done
stop_fibline server
stop_fibline a
meets server.out '.dropped.pool_full >= 1 and .dropped.bad_checksum == null'
meets a.out '.dropped.unknown_peer == 1 and .header_bytes < .ipv6_header_bytes / 3'
refused 'does not exist' on a ip link show newip
