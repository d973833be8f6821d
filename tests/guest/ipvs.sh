#!/usr/bin/env bash
# IPVS in NAT mode translates replies as they are forwarded, so fibline must leave them to the kernel.
# shellcheck source=tests/guest/checks.sh
source "$(dirname "$0")/checks.sh"
need ipvsadm

two_hosts_and_a_router
kernel_forwards r
virtual=(198.18.1.1 2001:db8:1::1)

step "services are added beside a running router"
start_fibline router r run r0 r1 --json
by_fibline probe lite a b "${b[@]}"
on r ipvsadm --restore <<END
-A -t 198.18.1.1:7 -s rr
-a -t 198.18.1.1:7 -r 198.18.2.2:7 -m
-A -u 198.18.1.1:7 -s rr
-a -u 198.18.1.1:7 -r 198.18.2.2:7 -m
-A -t [2001:db8:1::1]:7 -s rr
-a -t [2001:db8:1::1]:7 -r [2001:db8:2::2]:7 -m
-A -u [2001:db8:1::1]:7 -s rr
-a -u [2001:db8:1::1]:7 -r [2001:db8:2::2]:7 -m
END
probe udp,tcp a b "${virtual[@]}"
until_true "fibline names IPVS" is_aside ipvs
finish router

step "the kernel alone"
probe udp,tcp a b "${virtual[@]}"

step "a router starts beside the services"
start_fibline router r run r0 r1 --json
probe udp,tcp a b "${virtual[@]}"
until_true "fibline names IPVS" is_aside ipvs
finish router '.forwarded == 0'
