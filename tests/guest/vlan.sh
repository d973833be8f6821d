#!/usr/bin/env bash
# VLAN sub-interfaces are ports like any other, and a tag without one leads nowhere.
# shellcheck source=tests/guest/checks.sh
source "$(dirname "$0")/checks.sh"

# sub_interface HOST PARENT ID NETWORK END
sub_interface() {
    on "$1" ip link add "$2.$3" link "$2" up type vlan id "$3"
    address "$1" "$2.$3" "$4" "$5"
}

# a is on VLAN 10 of the trunk r0, and b is untagged behind r1.
hosts r a
wire 1 r r0 a eth0
sub_interface r r0 10 1 1
sub_interface a eth0 10 1 2
default_via a 1 1
attach 2 r r1 b
kernel_forwards r
# a must go on sending when the router no longer answers on the VLAN.
for gateway in 198.18.1.1 2001:db8:1::1; do
    on a ip neighbour replace $gateway dev eth0.10 lladdr 02:00:00:00:01:01
done
probe udp,tcp a b "${b[@]}"

step "only the trunk's parent is a port"
start_fibline router r run r0 r1 --json
by_kernel probe udp,tcp a b "${b[@]}"
until_true "fibline warns of the sub-interface" grep -qE 'VLAN.*r0\.10|r0\.10.*VLAN' router.log
finish router

step "the sub-interface is a port"
start_fibline router r run r0 r0.10 r1 --json
by_fibline probe lite,tcp a b "${b[@]}"

step "the sub-interface is deleted"
on r ip link del r0.10
# With addresses, the parent would route whatever it took for its own.
address r r0 1 1
probe blocked a b "${b[@]}"
finish router
probe blocked a b "${b[@]}"
