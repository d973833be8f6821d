#!/usr/bin/env bash
# Two fibline routers learn their routes from BIRD over BGP and share traffic by ECMP. Then one
# loses a link in the middle of a TCP transfer. The namespaces vanish afterwards.
# Usage: scripts/bgp-lab.sh [FLAGS FOR fibline run]
# shellcheck source=scripts/lab.sh
source "$(dirname "$0")/lab.sh"
need bird:bird2 ping:iputils-ping socat jq ss:iproute2

step "a (198.18.101.1) -- r1 or r2 [fibline] -- b (198.18.102.1)"
hosts a b r1 r2
connect 1 r1 west a eth1
connect 2 r2 west a eth2
connect 3 r1 east b eth1
connect 4 r2 east b eth2

# start_bgp HOST ID AS [LINK END ITS_AS]...: a session in each family on each link
start_bgp() {
    local host=$1 id=$2 local_as=$3
    shift 3
    {
        echo "router id 198.18.100.$id;"
        echo 'protocol direct { interface "lo"; ipv4; ipv6; }'
        while (($#)); do
            bgp_session "four$1" "$local_as" "198.18.$1.$2" "$3"
            bgp_session "six$1" "$local_as" "2001:db8:$1::$2" "$3"
            shift 3
        done
    } >"$host.sessions"
    start_bird "$host" <"$host.sessions"
}

for host in a:101 b:102; do
    address "${host%:*}" lo "${host#*:}" 1
    set_sysctl "${host%:*}" ipv4/fib_multipath_hash_policy 1
    set_sysctl "${host%:*}" ipv6/fib_multipath_hash_policy 1
done
for router in r1 r2; do
    start_fibline $router $router run west east --socket $router.sock "$@"
done
start_bgp a 1 65001 1 1 65000 2 1 65000
start_bgp b 2 65002 3 1 65000 4 1 65000
start_bgp r1 3 65000 1 2 65001 3 2 65002
start_bgp r2 4 65000 2 2 65001 4 2 65002

has_two_paths() {
    [[ $(on "$1" ip "$2" route show "$3" | grep -c nexthop) == 2 ]]
}
until_true "BGP has converged" has_two_paths a -4 198.18.102.0/24
until_true "BGP has converged" has_two_paths b -4 198.18.101.0/24
until_true "BGP has converged" has_two_paths a -6 2001:db8:102::/64
until_true "BGP has converged" has_two_paths b -6 2001:db8:101::/64

step "a's route, and fibline's routes on r1"
on a ip route show 198.18.102.0/24
"$FIBLINE" ctl --socket r1.sock route list
on a ping -n -q -c 2 -i 0.2 -I 2001:db8:101::1 2001:db8:102::1

# forwarded ROUTER [--reset]
forwarded() {
    "$FIBLINE" ctl --socket "$1.sock" --json stats "${@:2}" | jq .forwarded
}

step "16 slow TCP transfers at once"
head -c 4000000 /dev/urandom >data
# shellcheck disable=SC2016 # socat's shell expands it.
start b timeout 120 socat -u TCP-LISTEN:5001,fork,reuseaddr,backlog=32 'SYSTEM:sha256sum >sum.$SOCAT_PEERPORT'
until_true "socat listens" lab_is_listening b 5001
senders=()
for _ in {1..16}; do
    for part in {0..39}; do
        dd if=data bs=100000 skip="$part" count=1 status=none
        sleep 0.1
    done | on a timeout 90 socat -u - TCP:198.18.102.1:5001,bind=198.18.101.1 &
    senders+=($!)
done
sleep 1.5
for router in r1 r2; do
    packets=$(forwarded $router --reset)
    echo "$router has forwarded $packets packets"
    ((packets > 20)) || fail "$router has no share of the traffic"
done

step "r1's east link goes down"
on r1 ip link set east down
for sender in "${senders[@]}"; do wait "$sender"; done
on a ip route show 198.18.102.0/24
echo "since then r1 has forwarded $(forwarded r1) packets, and r2 $(forwarded r2)"
all_arrived() {
    [[ $(cat sum.* | grep -cxF "$(sha256sum <data)") == 16 ]]
}
until_true "all copies are whole" all_arrived
echo "all 16 copies have the same SHA-256"
