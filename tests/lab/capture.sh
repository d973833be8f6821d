#!/usr/bin/env bash
# `ctl capture`, the filters, `ctl nexthops`, and `ctl route get` for a flow.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need tshark socat

#  a -- r0 [r] r1 -- b, and r2 -- b as a second path to 198.19.1.1
two_hosts_and_a_router
connect 3 r r2 b eth1
on b ip address add 198.19.1.1/32 dev lo
on r ip route add 198.19.1.0/24 nexthop via 198.18.2.2 nexthop via 198.18.3.2
start_fibline router r run r0 r1 r2 --json
fibline_forwards
answered r 198.18.3.2

# begin_capture FILE FLAGS...
begin_capture() {
    rm -f capture.log
    start r "$FIBLINE" ctl capture "$@" 2>capture.log
    capture=$!
    until_true "the capture has begun" grep -q ^ready capture.log
}

fields() { tshark -r "$1" -T fields -E separator=, "${@:2}" 2>/dev/null | xargs; }

step "a port's frames are shown as they are on its link"
begin_capture port.pcapng --port r1 --protocol icmp --count 2
answers a 2001:db8:2::2 >/dev/null
on a ping -c 1 -s 1400 -p 5a 198.18.2.2 >/dev/null
wait $capture
same 'r1,63,1442,1,came by r0 r1,64,1442,1,forwarded by r0' \
    "$(fields port.pcapng -e frame.interface_name -e ip.ttl -e frame.cap_len -e icmp.checksum.status -e frame.comment)" "the frames"

on r ip neighbour flush dev r1
begin_capture waited.pcapng --prefix 198.18.2.2/32 --count 2
WAIT=5 ping_once a 198.18.2.2 >/dev/null
wait $capture
same '8 0' "$(fields waited.pcapng -e icmp.type)" "a request that has waited, and its reply"

step "a pipe gets each frame at once, and a file is whole after Ctrl-C"
mkfifo pipe
tshark -l -i - -T fields -e udp.dstport <pipe >piped 2>/dev/null &
begin_capture - --transport-port 4001 >pipe
send() { on a socat -u - "UDP:$1:$2,sourceport=$3" <<<probe; }
send 198.18.2.2 4000 5000
send 198.18.2.2 4001 5000
TIMEOUT=60 until_true "tshark has the datagram" test -s piped
kill -INT $capture
wait $capture
same 4001 "$(<piped)" "the ports"
begin_capture drops.pcapng --reason ttl_expired
ping_once a 198.18.2.2 -t 1 >/dev/null
kill -TERM $capture
wait $capture
same 'r0,dropped: ttl_expired' "$(fields drops.pcapng -e frame.interface_name -e frame.comment)" "the drops"
refused 'r9. is not a port' ctl capture none.pcapng --port r9
[[ ! -e none.pcapng ]] || fail "a capture that failed has left a file"

step "each flow takes the path that route get names, and is counted there"
ctl stats --reset >/dev/null
for port in {5000..5039}; do
    ctl route get 198.19.1.1 --from 198.18.1.2 --protocol udp --sport "$port" --dport 9 >>paths
done
begin_capture flows.pcapng --prefix 198.19.1.1/32 --protocol udp --count 40
for port in {5000..5039}; do send 198.19.1.1 9 "$port"; done
wait $capture
same "$(sed 's/.* dev /forwarded by /' paths | xargs)" "$(fields flows.pcapng -e frame.comment)" "the paths"
ctl nexthops --json >counts
for n in 1 2; do
    packets=$(grep -c "^198.19.1.0/24 via 198.18.$((n + 1)).2 dev r$n$" paths)
    meets counts "any(.nexthops[]; . == {port: \"r$n\", via: \"198.18.$((n + 1)).2\", packets: $packets, bytes: ($packets * 48)})"
done
refused 'not of one family' ctl route get 198.19.1.1 --from 2001:db8:1::2

step "a trace takes the same filters"
start a ping -q -i 0.05 -w 20 198.18.2.2 >/dev/null
start a ping -q -i 0.05 -w 20 2001:db8:3::2 >/dev/null
ctl trace 4 --port r2 --protocol icmpv6 --json | jq -s >traced
meets traced 'length == 4 and all(.port == "r2" or .from_port == "r2")'
finish router
