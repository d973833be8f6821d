#!/usr/bin/env bash
# netem on a port delays and drops what fibline sends, and is no cause to stand aside.
# shellcheck source=tests/guest/checks.sh
source "$(dirname "$0")/checks.sh"
need tc:iproute2

two_hosts_and_a_router
kernel_forwards r
on r tc qdisc add dev r1 root netem delay 300ms
probe delayed a b "${b[@]}"

start_fibline router r run r0 r1 --json
by_fibline probe delayed a b "${b[@]}"

on r tc qdisc replace dev r1 root netem loss 100%
probe blocked a b "${b[@]}"
until_true "fibline has no cause to stand aside" is_back
finish router
probe blocked a b "${b[@]}"
