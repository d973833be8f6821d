#!/usr/bin/env bash
# Routes change under traffic: nothing is lost, and memory stays flat.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

two_hosts_and_a_router
attach 3 r r2 c
for host in b c; do on $host ip address add 198.19.0.1/32 dev lo; done
on r ip route add 198.19.0.0/24 via 198.18.2.2

for setup in {native,bpfl,polp,cam}:{inline,lockstep}; do
    start_fibline router r run r0 r1 r2 --json --engine "${setup%:*}" --pipeline "${setup#*:}"
    answered a 198.18.2.2
    answered a 198.18.3.2
    start a ping -n -q -c 500 -i 0.001 -w 30 198.19.0.1 >pings.txt
    pinger=$!
    while kill -0 $pinger 2>/dev/null; do
        on r ip route replace 198.19.0.0/24 via 198.18.3.2
        sleep 0.01
        on r ip route replace 198.19.0.0/24 via 198.18.2.2
        sleep 0.01
    done
    holds "$(<pings.txt)" '500 packets transmitted, 500 received, 0% packet loss'
    wait $pinger
    finish router '.forwarded == 1012 and .ports.r1 > 10 and .ports.r2 > 10'
done

for n in 1 2; do
    "$FIBLINE" gen routes --family ipv4 --count 20000 --seed $n | awk '!/^(#|198\.1[89]\.)/ { print $1, "dev r1" }' >$n.routes
done
start_fibline router r run r0 r1 r2 --json
for n in {1..110}; do
    on r "$FIBLINE" ctl route load $((n % 2 + 1)).routes 2>/dev/null
    ((n != 10)) || before=$(resident router)
done
((4 * $(resident router) < 5 * before)) || fail "memory grew from $before to $(resident router) kB"
finish router
