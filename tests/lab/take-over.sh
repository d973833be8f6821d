#!/usr/bin/env bash
# A new router takes the place of the running one, or fails and leaves it alone.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need curl socat

two_hosts_and_a_router
flags=(run r0 r1 --json --take-over --metrics 9100 --hlog latency.hlog)
start r timeout 60 socat -u UNIX-RECV:manager CREATE:notices
until_true "the service manager listens" test -S manager
NOTIFY_SOCKET=$work/manager start_fibline first r "${flags[@]}"
until_true "readiness is announced" grep -q READY=1 notices
answered a 198.18.2.2
begin_flow

echo 'nonsense/99 r0' >bad.routes
refused 'bad.routes' on r "$FIBLINE" "${flags[@]}" --routes bad.routes
refused 'r9. does not exist' on r "$FIBLINE" "${flags[@]}" r9
start_fibline second r "${flags[@]}" --engine bpfl --workers 2
wait "${lab_pids[first]}"
same bpfl "$(stats | jq -r .engine)" "the engine that answers at the socket"
holds "$(on r curl -sf 127.0.0.1:9100/metrics)" fibline_packets
start_fibline third r "${flags[@]}"
wait "${lab_pids[second]}"
end_flow
meets flow.json '.lost + .doubled <= 20'
refused 'another fibline is forwarding on r1' on r "$FIBLINE" run r1

# A router that is stopped cannot hand over, and must not act on the request when it goes on.
signal_fibline third STOP
refused 'does not answer' on r timeout 30 "$FIBLINE" run r0 r1 --take-over
signal_fibline third CONT
fibline_forwards

# A router beside it keeps off its core.
hosts other
wire 5 other x0 other x1
start_fibline beside other run x0 --json
finish beside
finish third
same 3 "$(grep -c StartTime latency.hlog)" "the routers in the log"
same 3 "$(grep BaseTime latency.hlog | sort -u | wc -l)" "the times that their intervals count from"
cores=$(jq -s 'map(.per_worker[0].core) | unique | length' third.out beside.out)
((cores == 2 || $(nproc) == 1)) || fail "both routers took the same core"
