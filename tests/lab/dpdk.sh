#!/usr/bin/env bash
# DPDK's virtual devices as ports. SOAK_SECONDS sets how long ports come and go under traffic.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need socat setpriv:util-linux

twin_shows() { on r ip link show v0 | grep -q "$1"; }
has_dropped() { stats | jq -e ".dropped.$1 == $2"; }
run() { "$FIBLINE" run --standalone --duration 0.1 "$@"; }

#  a -- r0 [r] v0 (vhost) == v0 (virtio) [s] s1 -- b
beside_interfaces() {
    hosts r s
    attach 1 r r0 a 9500
    attach 2 s s1 b 9500
    start_fibline first r run r0 v0=dpdk:net_vhost0,iface=link.sock --json --workers 2
    holds "$(on r ip link show v0)" NO-CARRIER
    on r ip link set v0 mtu 9500
    address r v0 3 1
    default_via r 3 2
    head -c 20000000 /dev/urandom >data
    for flags in '' '--engine bpfl --pipeline lockstep'; do
        # shellcheck disable=SC2086 # Several words.
        start_fibline second s run s1 v0=dpdk:virtio_user0,path=link.sock,mac=02:00:00:00:03:02 --json $flags
        holds "$(on s ip link show v0)" 02:00:00:00:03:02
        on s ip link set v0 mtu 9500
        address s v0 3 2
        default_via s 3 1
        for network in 198.18.N.2 2001:db8:N::2; do
            until_true "the link is up" answers a ${network/N/2}
            answered a ${network/N/2} -s 9452 -M "do"
            copy_over_tcp a b ${network/N/2} data
            copy_over_tcp b a ${network/N/1} data
        done
        holds "$(ctl port list)" 'v0 +dpdk +up'
        [[ -n $flags ]] || stays_idle first 2 25
        kill_fibline second
        until_true "the twin has lost its carrier" twin_shows NO-CARRIER
    done
    on r ip link set v0 mtu 9600
    until_true "the MTU is the device's largest" twin_shows 'mtu 9500'
    finish first '.forwarded > 10000 and (.dropped | .bad_checksum == null and .malformed == null and .too_big == null)'
    [[ ! -e link.sock ]] || fail "the socket was left behind"
}

# start_between_machines FLAGS...: a router between the sockets in.sock and out.sock
start_between_machines() {
    hosts r
    echo '198.18.2.0/24 via 198.18.2.2 dev out' >out.routes
    start_fibline router r run --standalone in=dpdk:net_vhost0,iface=in.sock out=dpdk:net_vhost1,iface=out.sock \
        --address in=198.18.1.1/24 --address out=198.18.2.1/24 --routes out.routes --json "$@"
}

measure() {
    "$FIBLINE" measure --tx a=dpdk:virtio_user0,path=in.sock --rx b=dpdk:virtio_user1,path=out.sock \
        --from 198.18.1.2 --to 198.18.2.2 --via 198.18.1.1 --json "$@" >measured
}

# Fewer frames than a ring holds are under way, so a slow moment loses none.
every_size_crosses_whole_and_workers_share_flows() {
    start_between_machines --workers 2
    for size in 60 64 65 imix 2048 2049 9514; do
        measure --size $size --count 40 --flows 40 --rate 1k
        meets measured '.sent == 40 and .received == 40 and .damaged == 0'
    done
    finish router '.forwarded >= 280 and (.per_worker | all(.packets > 50))'
}

# The peer has one queue, and every flow must still cross.
more_queues_than_the_peer_has_lose_nothing() {
    start_between_machines
    hosts s a
    wire 1 s s0 a eth0
    echo '198.18.2.0/24 via 198.18.1.1' >far.routes
    start_fibline guest s run --standalone s0 v=dpdk:virtio_user0,path=in.sock,queues=2 --address v=198.18.1.2/24 \
        --routes far.routes --workers 2 --json
    until_true "the link is up" grep -q 'in has a link' router.log
    on a "$FIBLINE" measure --tx eth0 --from 198.18.4.2 --to 198.18.2.2 --lladdr 02:00:00:00:01:01 --count 100 --rate 1k >/dev/null
    until_true "all have come, and found the other port without a peer" has_dropped link_down 100
    finish guest '.per_worker | all(.packets > 10)'
    finish router
}

buffers_in_use() {
    ctl port list --json | jq -e .dpdk_buffers_in_use
}

# The ports that come and go take all, take nothing, or flood the router themselves.
no_buffer_leaks() {
    start_between_machines --workers 2
    local end=$((SECONDS + ${SOAK_SECONDS:-10})) tester rounds=0 port
    while ((SECONDS < end)); do
        "$FIBLINE" measure --tx a=dpdk:virtio_user0,path=in.sock --from 198.18.1.2 --to 198.18.3.2 --via 198.18.1.1 \
            --size "$(shuf -n 1 -e 60 imix 9000)" --duration 2 >/dev/null 2>tester.log &
        tester=$!
        while kill -0 $tester 2>/dev/null; do
            port=$(shuf -n 1 -e dpdk:net_null0,no-rx=1 dpdk:net_vhost2,iface=idle.sock dpdk:net_null1,size=200)
            ctl port add "sink=$port"
            ctl route add 198.18.3.0/24 dev sink lladdr 02:00:00:00:03:02
            sleep 0.1
            ctl port del sink
            rounds=$((rounds + 1))
        done
        wait $tester
    done
    ctl port del in
    ctl port del out
    same 0 "$(buffers_in_use)" "the buffers in use after $rounds ports"
    ctl port add in=dpdk:net_vhost0,iface=in.sock
    ctl port add rings=dpdk:virtio_user0,path=in.sock
    (($(buffers_in_use) > 0)) || fail "a receive ring holds no buffers"
    finish router '.forwarded > 1000'
    echo "$rounds ports came and went under $(jq .packets router.out) frames"
}

each_mistake_has_its_remedy() {
    refused 'no network card is at ffff:ff:1f.7; .dpdk-devbind' run p=dpdk:ffff:ff:1f.7
    refused 'net_unknown0: DPDK cannot find a driver' run p=dpdk:net_unknown0
    refused 'needs the path of its socket' run p=dpdk:net_vhost0
    refused 'it is a port already' run p=dpdk:net_null0 q=dpdk:net_null0
    refused 'DPDK cannot start' run p=dpdk:net_null0 --dpdk-args '-m none --iova-mode=sideways'
    refused 'neither an option' run p=dpdk:net_null0 --dpdk-args stray
    refused "give it more memory, as by .--dpdk-args '-m" run p=dpdk:net_ring0 --dpdk-args '-m 16'
    refused 'let the peer listen' run p=dpdk:virtio_user0,path=peer.sock,server=1
    refused '1 to 64 queues' run p=dpdk:net_vhost0,iface=v.sock,queues=999
    refused 'limit of 107 bytes' run "p=dpdk:net_vhost0,iface=$(printf %0108d 0)"
    touch plain
    refused 'plain: this exists and is not a socket' run p=dpdk:net_vhost0,iface=plain
    start_between_machines
    refused 'a running process is using this socket' run p=dpdk:net_vhost0,iface=in.sock
    finish router
    setpriv --bounding-set -all --inh-caps -all "$FIBLINE" run --standalone p=dpdk:net_null0 --duration 0.2 --json >unprivileged
    meets unprivileged '.packets > 0'
}

cases beside_interfaces every_size_crosses_whole_and_workers_share_flows more_queues_than_the_peer_has_lose_nothing \
    no_buffer_leaks each_mistake_has_its_remedy -- "$@"
