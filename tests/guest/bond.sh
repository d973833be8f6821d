#!/usr/bin/env bash
# A bond is a port, and what arrives on its backup link is not forwarded.
# shellcheck source=tests/guest/checks.sh
source "$(dirname "$0")/checks.sh"

# bond HOST MODE LINK LINK
bond() {
    on "$1" ip -batch - <<END
link add bond0 type bond mode $2
link set $3 down
link set $4 down
link set $3 master bond0
link set $4 master bond0
link set bond0 up
END
    until_true "the bond of $1 is up" lab_has_carrier "$1" bond0
}

# a sends every frame on both links, so a router that listened to both would double it. Its own
# bond takes frames from either link.
hosts r a
wire 1 r first a eth0
wire 3 r second a eth1
bond r active-backup first second
bond a broadcast eth0 eth1
address r bond0 1 1
address a bond0 1 2
default_via a 1 1
attach 2 r r1 b
kernel_forwards r
probe udp,tcp a b "${b[@]}"

step "the bond is a port"
start_fibline router r run bond0 r1 --json
by_fibline probe lite,tcp a b "${b[@]}"

step "the other link becomes active"
on r ip link set bond0 type bond active_slave second
by_fibline probe lite,tcp a b "${b[@]}"
finish router
