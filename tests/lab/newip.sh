#!/usr/bin/env bash
# New IP through a LAN gateway and a second router.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

#  a (5 in the LAN 53.17) -- r0 [r] r1 -- s0 [s] s1 -- b (82.70000.7)
hosts r s a b
wire 1 r r0 a eth0 9500
wire 3 r r1 s s0 9500
wire 2 s s1 b eth0 9500
echo '* via 9.2 dev r1' >r.routes
printf '53.* via 9.1\n82.70000.* dev s1\n' >s.routes
start_fibline first r run r0 r1 --json --newip r0=1 --newip-lan r0=53.17 --newip r1=9.1 --routes r.routes
start_fibline second s run s0 s1 --json --newip s0=9.2 --newip s1=82.70000.1 --routes s.routes --engine bpfl --pipeline lockstep

ping_from() {
    on "$1" "$FIBLINE" host eth0 --address "$2" --gateway "$3" --ping "$4" --interval 0.01 "${@:5}"
}
start_fibline far b host eth0 --address 82.70000.7 --gateway 82.70000.1
holds "$(ping_from a 5 1 82.70000.7 --size 9400)" '9400 bytes from 82.70000.7: seq=1 ttl=126'
holds "$(ping_from a 5 1 1)" '3 sent, 3 received, 0 duplicates'
holds "$(ping_from a 5 1 9.2)" '3 sent, 3 received, 0 duplicates'
stop_fibline far

start_fibline near a host eth0 --address 300 --gateway 1
holds "$(ping_from b 82.70000.7 82.70000.1 53.17.300)" '32 bytes from 53.17.300: seq=3 ttl=126'
stop_fibline near
finish first '.forwarded == 18'
finish second '.forwarded == 12'
