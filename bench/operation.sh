#!/usr/bin/env bash
# What a router costs its traffic when it starts, ends and is replaced. bench/run starts this.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/../tests/lab/checks.sh"
need iperf3
tables=${TABLES:-$lab_root/target/bench}
rate=10000
# Smaller values check the script quickly.
routes=${ROUTES:-1000000}
ports=${PORTS:-1000}

row() { echo "| $1 | $2 |"; }
milliseconds() { echo $(($(date +%s%N) / 1000000)); }
flow_row() {
    sleep 0.5
    end_flow
    row "$1" "$(jq "(.lost + .doubled) * 1000 / $rate" flow.json) ms lost or doubled"
}
printf '| Event | Measured |\n|---|--:|\n'

two_hosts_and_a_router
kernel_forwards r
answered a 198.18.2.2
start_fibline router r run r0 r1
begin_flow $rate
kill_fibline router
flow_row "kill -9"

for n in {1..62}; do echo "link add p$n up type veth peer name far$n"; done | on r ip -batch -
begun=$(milliseconds)
start_fibline router r run r0 r1 p{1..62}
row "64 ports: start" "$(($(milliseconds) - begun)) ms"
row "64 ports: memory" "$(($(resident router) / 1000)) MB"
begin_flow $rate
stop_fibline router
flow_row "64 ports: stop"

tcp() { on a iperf3 -J -t 1 -c "$1" | jq .end.sum_received.bits_per_second; }
# tcp_row NAME ADDRESS: the median of three pairs of runs
tcp_row() {
    local ratios=() kernel
    for _ in 1 2 3; do
        kernel=$(tcp "$2")
        start_fibline router r run r0 r1
        ratios+=("$(jq -n "$(tcp "$2") / $kernel * 100 | round / 100")")
        stop_fibline router
    done
    row "$1" "$(printf '%s\n' "${ratios[@]}" | sort -n | xargs printf '%s, %s and %s') of the kernel's rate"
}
start b timeout 100 iperf3 --server >iperf.log
for ends in a,1,2 b,2,1; do
    IFS=, read -r host near far <<<"$ends"
    on "$host" ip link add vx up type vxlan id 7 remote "198.18.$far.2" dstport 4789 dev eth0
    address "$host" vx 9 "$near"
done
tcp_row "TCP inside VXLAN" 198.18.9.2
flows big-tcp a eth0 185000
flows big-tcp r r1 185000
tcp_row "BIG TCP" 2001:db8:2::2

# These routes only fill the tables. No packet goes to their addresses.
awk '{ print $1, "dev r1" }' "$tables"/ris-v[46].routes >full.routes
TIMEOUT=100 start_fibline old r run r0 r1 --routes full.routes
begin_flow $rate
TIMEOUT=100 start_fibline new r run r0 r1 --routes full.routes --take-over
flow_row "Take-over with the full tables"
stop_fibline new

seq 0 $((routes - 1)) | awk '{ printf "route add 100.%d.%d.%d via 198.18.2.2\n", 64 + $1 / 65536, $1 / 256 % 256, $1 % 256 }' | on r ip -batch -
TIMEOUT=100 start_fibline router r run r0 r1
slowest=0
for n in {1..10}; do
    on r ip link set "far$n" up
    begun=$(milliseconds)
    on r ip route add "198.19.$n.0/24" via 198.18.2.2
    routes_to "198.19.$n.1" via
    slowest=$(jq -n "[$slowest, $(($(milliseconds) - begun))] | max")
done
row "$routes kernel routes: a new one, just after a link came up" "$slowest ms at most"
stop_fibline router

# A fresh lab, since the routes and links above would weigh on what follows.
for host in r a b; do ip netns del $host; done
two_hosts_and_a_router
attach 3 r r2 c
kernel_forwards r
for host in b c; do on $host ip route add local 2001:db8:7000::/36 dev lo; done
many_routes "$routes" 'via 2001:db8:2::2' | sed 's/^/route add /' | on r ip -batch -
printf '0.0.0.0/0 via 198.18.2.2 dev r1\n::/0 via 2001:db8:2::2 dev r1\n' >default.routes
many_routes $((routes / 2)) 'via 2001:db8:2::2 dev r1' | sed 's/^2001:db8:8/2001:db8:9/' | cat default.routes - >load.routes
TIMEOUT=200 LIFETIME=1200 start_fibline router r run r0 r1 r2 --routes default.routes
fibline_forwards
answered a 2001:db8:3::2

# reaction_row WHEN SERIES [COMMAND...]
reaction_row() {
    local measured
    measured=$(python3 -B "$lab_root/bench/reaction.py" "${@:2}" 2>reaction.log)
    # The guard drops the kernel's copy of each packet, so an arrival is fibline's unless it stood aside.
    ! grep 'standing aside' router.log >&2 || fail "the kernel may have forwarded the packets that were timed"
    row "$routes kernel routes and a static default: a new route's first packet, $1" "$measured"
}
reaction_row idle 0
reaction_row "during \`route list\`" 1 "$FIBLINE" ctl route list
reaction_row "during \`route load\` of $((routes / 2))" 2 "$FIBLINE" ctl route load load.routes
stop_fibline router

hosts many
for n in $(seq "$ports"); do echo "link add p$n up type veth peer name far$n"; done | on many ip -batch -
begun=$(milliseconds)
TIMEOUT=200 start_fibline router many run 'p*'
row "$ports ports: time to \`ready\`" "$(($(milliseconds) - begun)) ms"
sleep 2
idle_from=$(cpu_ticks router)
sleep 10
row "$ports ports: idle" "$(jq -n "($(cpu_ticks router) - $idle_from) * 10 / $(getconf CLK_TCK)")% of a core"
stop_fibline router
