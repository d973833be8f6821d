#!/usr/bin/env bash
# ctl, trace, metrics, top and the files that a running router writes.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need promtool:prometheus curl socat tshark tmux

two_hosts_and_a_router
on b ip address add 198.19.0.1/32 dev lo
echo 'blackhole 198.19.9.0/24' >static.routes
start_fibline router r run r0 r1 --json --routes static.routes --socket control --metrics 9100 \
    --hlog latency.hlog --drops drops.pcapng --report run.html
ctl() { "$FIBLINE" ctl --socket control "$@"; }
same 600 "$(stat -c %a control)" "the socket's mode"

ctl route add 198.19.0.0/24 via 198.18.2.2
answered a 198.19.0.1
holds "$(ctl route list)" '198.19.0.0/24 via 198.18.2.2'
holds "$(ctl neighbors)" '198.18.2.2 +r1 +02:00:00:00:02:02'
same 6 "$(ctl --json stats --reset | jq .forwarded)" "packets forwarded"
same 0 "$(ctl --json stats | jq .forwarded)" "packets after a reset"
ctl route del 198.19.0.0/24
same - "$(ctl route get 198.19.0.1)" "the deleted route"

refused 'needs .dev PORT' ctl route add 198.19.0.0/24 via fe80::ff:fe00:202
holds "$(ctl route load - <<<'198.19.0.0/24 dev typo' 2>&1)" 'dev typo. leaves by no port'
ctl route load static.routes

printf '198.19.1.0/24 dev r1\n198.19.2.0/33 dev r1\n' >bad.routes
refused 'bad.routes:2' ctl route load bad.routes
same - "$(ctl route get 198.19.1.1)" "the route above a bad line"
cp bad.routes static.routes
signal_fibline router HUP
until_true "the bad file is reported" grep -q 'static.routes:2' router.log
holds "$(ctl route get 198.19.9.1)" blackhole
echo 'prohibit 198.19.9.0/24' >static.routes
signal_fibline router HUP
reloaded() { ctl route get 198.19.9.1 | grep -q prohibit; }
until_true "the file is read again" reloaded
echo 'blackhole 198.19.9.0/24' | ctl route load -

ctl trace 1 --reason blackhole >trace.txt &
tracer=$!
traced() { ping_once a 198.19.9.1; ! kill -0 $tracer; }
until_true "a packet is traced" traced
wait $tracer
holds "$(tr '\n' ' ' <trace.txt)" '198.18.1.2.*198.19.9.1.*directory.*198.19.9.0/24.*blackhole'

# A client that says nothing, one that says too much, and one that speaks nonsense.
start r timeout 20 socat -d -d -u UNIX-CONNECT:control OPEN:/dev/null 2>silent.log
until_true "the silent client is connected" grep -q 'starting data transfer' silent.log
# The router hangs up in the middle of this line, which socat may take for an error.
holds "$(head -c 70000 /dev/zero | socat -t 2 - UNIX-CONNECT:control 2>&1 || true)" '"ok":false'
holds "$(echo '{"version":1,"command":"jump"}' | socat -t 2 - UNIX-CONNECT:control)" '"ok":false'
holds "$(echo '{"version":1,"command":"route get","address":"198.18.2.2"}' | socat -t 2 - UNIX-CONNECT:control)" '"ok":true.*dev r1'
answered a 2001:db8:2::2

on r curl -sf --noproxy '*' http://127.0.0.1:9100/metrics >metrics.txt
promtool check metrics <metrics.txt
holds "$(<metrics.txt)" 'fibline_.*reason="blackhole".* [1-9]'
same 'le="1" le="+Inf"' "$(grep -o 'le="[^"]*"' metrics.txt | tail -n 2 | paste -sd ' ')" "the last buckets"
holds "$(on r ss -Hltn)" '127.0.0.1:9100'

tmux -S screen new-session -d -x 110 -y 50 "$FIBLINE top --socket control"
shown() { tmux -S screen capture-pane -p | grep -q blackhole; }
until_true "top shows the drops" shown
tmux -S screen send-keys q

hosts other
wire 5 other x0 other x1
refused 'control' on other "$FIBLINE" run x0 --socket control
ping_once b 198.19.9.2 >/dev/null
finish router '.dropped.blackhole > 0'
dropped=$(tshark -r drops.pcapng -T fields -e frame.interface_name -e frame.comment -e ip.dst 2>/dev/null)
holds "$dropped" '^r0.blackhole,port r0.198.19.9.1'
holds "$dropped" '^r1.blackhole,port r1.198.19.9.2'
holds "$(<latency.hlog)" ',HIST'
holds "$(<run.html)" '<svg'
[[ ! -e control ]] || fail "the socket was left behind"

start_fibline killed r run r0 r1 --socket control
kill_fibline killed
start_fibline router r run r0 r1 --socket control --json
ctl route add 198.19.0.0/24 dev r1
signal_fibline router HUP
until_true "the signal is seen" grep -q 'no --routes files' router.log
holds "$(ctl route get 198.19.0.1)" 'dev r1'
finish router
