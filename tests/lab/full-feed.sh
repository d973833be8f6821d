#!/usr/bin/env bash
# BIRD feeds both RIS tables to the router while two test hosts ping each other.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need bird:bird2 zcat:gzip

two_hosts_and_a_router
start_fibline router r run r0 r1 --json
answered a 198.18.2.2
start a ping -n -q -i 0.01 -w 280 198.18.2.2 >pings.txt
pinger=$!

for family in 4 6; do
    echo "protocol static { ipv$family;"
    zcat "$FIBLINE_TEST_DATA/tables/ris-as3333-20260511-v$family.txt.gz" | sed 's/.*/route & blackhole;/'
    echo "}"
done >feed
routes=$(grep -c ^route feed)
{
    echo "router id 198.18.2.2; protocol device {}"
    bgp_session four 65002 198.18.2.1 65000
    bgp_session six 65002 2001:db8:2::1 65000
} >>feed
start b bird -f -c feed -s "$work/b.ctl" >bird-b.log 2>&1
start_bird r <<<"router id 198.18.2.1; $(bgp_session four 65000 198.18.2.2 65002; bgp_session six 65000 2001:db8:2::2 65002)"

all_learnt() {
    sleep 2
    (($(on r "$FIBLINE" ctl --json stats | jq .routes) >= routes))
}
TIMEOUT=240 until_true "all $routes routes have come" all_learnt
TIMEOUT=60 until_true "the tables agree" tables_agree
kill -INT $pinger
wait $pinger
read -r sent received < <(awk '/transmitted/ { print $1, $4 }' pings.txt)
# The last ping may have been on its way.
((sent > 100 && sent - received <= 1)) || fail "$(<pings.txt)"
finish router '(.dropped.no_route // 0) == 0 and (.dropped.no_neighbour // 0) == 0'
