#!/usr/bin/env bash
# A QEMU guest on a vhost-user port reaches host b, also after the router or the guest has restarted.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need socat

#  guest == vm [r] r1 -- b
hosts r
attach 2 r r1 b
kernel_forwards r
# A twin that is made beforehand keeps its addresses while no router runs.
on r ip tuntap add vm mode tap
on r ip link set vm up
address r vm 1 1
start_router() {
    LIFETIME=600 start_fibline router r run r1 vm=dpdk:net_vhost0,iface=vm.sock --json
}

# The guest sends back whatever it gets on port 7, until it is told to end on port 9.
start_guest() {
    # shellcheck disable=SC2016 # The guest expands it.
    start r "$lab_root/scripts/guest.sh" --timeout 280 --vhost-user "$work/vm.sock" bash -ec '
        modprobe virtio_net
        ip link set eth0 up
        ip address add 198.18.1.2/24 dev eth0
        ip address add 2001:db8:1::2/64 dev eth0 nodad
        for gateway in 198.18.1.1 2001:db8:1::1; do ip route add default via $gateway; done
        socat -t 60 TCP6-LISTEN:7,fork,ipv6only=0 EXEC:cat &
        socat -u TCP4-LISTEN:9 /dev/null' >guest.log 2>&1
    guest=$!
}

is_listening() { on b socat -u /dev/null "TCP:198.18.1.2:$1,connect-timeout=1"; }

guest_echoes() {
    TIMEOUT=240 until_true "the guest listens" is_listening 7
    for address in 198.18.1.2 '[2001:db8:1::2]'; do
        on b timeout 100 socat -t 60 - "TCP:$address:7" <data >echoed
        cmp data echoed
    done
}

stop_guest() {
    until_true "the guest has been told to end" is_listening 9
    wait $guest
}

head -c 1000000 /dev/urandom >data
start_router
start_guest
guest_echoes

step "the router is killed, and starts again"
kill_fibline router
start_router
guest_echoes

step "the guest starts again"
stop_guest
until_true "the link has gone" grep -q 'vm has lost its link' router.log
start_guest
guest_echoes
stop_guest
finish router '.forwarded > 1000 and .dropped.bad_checksum == null'
