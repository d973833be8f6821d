#!/usr/bin/env bash
# Two routers joined by memif, whose tap twins carry ARP, NDP and BGP.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need bird:bird2 socat

#  a -- r0 [r] m0 == m0 [s] s1 -- b
hosts r s
attach 1 r r0 a 9500
attach 2 s s1 b 9500
start_second() {
    start_fibline second s run s1 m0=memif:link.sock,role=client --json --workers 2 --engine bpfl --pipeline lockstep
    on s ip link set m0 mtu 9500
    address s m0 3 2
}
start_fibline first r run r0 m0=memif:link.sock --json --socket control
on r ip link set m0 mtu 9500
address r m0 3 1
holds "$(on r ip link show m0)" NO-CARRIER
start_second

# start_bgp HOST END AS ITS_END ITS_AS INTERFACE
start_bgp() {
    start_bird "$1" <<END
router id 198.18.3.$2;
protocol direct { interface "$6"; ipv4; ipv6; }
$(bgp_session four "$3" "198.18.3.$4" "$5")
$(bgp_session six "$3" "2001:db8:3::$4" "$5")
END
}
start_bgp r 1 65001 2 65002 r0
start_bgp s 2 65002 1 65001 s1

head -c 50000000 /dev/urandom >data
for b in 198.18.2.2 2001:db8:2::2; do
    TIMEOUT=60 until_true "BGP has converged" answers a $b
    holds "$(on r ip route get $b)" 'dev m0'
    answered a $b -s 9452 -M "do"
    copy_over_tcp a b $b data
    holds "$(ping_once a $b -t 2)" '(198.18.3.2|2001:db8:3::2).*xceeded'
done

stays_idle first 3 4

kill_fibline second
has_no_carrier() { on r ip link show m0 | grep -q NO-CARRIER; }
until_true "the twin has lost its carrier" has_no_carrier
start_second
for b in 198.18.2.2 2001:db8:2::2; do TIMEOUT=60 until_true "the peer is back" answers a $b; done
same 1 "$("$FIBLINE" ctl --socket control --json stats | jq .disconnects.peer_left)" "peers that left"
finish second
finish first '.dropped | .bad_checksum == null and .malformed == null and .too_big == null'
[[ ! -e link.sock ]] || fail "the socket was left behind"
refused 'does not exist' on r ip link show m0
