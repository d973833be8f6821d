#!/usr/bin/env bash
# Seeded faults of every kind under a steady flow, which must lose nothing that is not counted.
#
# usage: chaos.sh [SECONDS [SEED]]    30 seconds and seed 1 by default
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

two_hosts_and_a_router
attach 3 r r2 c
mkdir disk
mount -t tmpfs -o size=1m disk disk
echo 'blackhole 198.19.9.0/24' >static.routes
awk 'BEGIN { srand(1); for (n = 0; n < 20000; n++)
    printf "2001:db8:9:0:%x:%x::1/128 dev r1\n", rand() * 65536, rand() * 65536 }' >refused.routes
on r ip route add 198.19.16.0/20 dev r1
on b ip route add local 198.19.31.0/24 dev lo
ctl() { "$FIBLINE" ctl --socket control "$@"; }
has_r2() { ctl port list --json | jq -e 'any(.ports[]; .name == "r2" and .state == "up")'; }
reloads() { awk '/from the files again/ { count++ } END { print count + 0 }' router$routers.log; }
has_reloaded_since() { (($(reloads) > $1)); }
routers=0
begin_router() {
    routers=$((routers + 1))
    LIFETIME=$((${1:-30} + 300)) start_fibline router$routers r run r0 r1 r2 'veth*' --take-over --json --socket control \
        --metrics 9100 --routes static.routes --engine polp --pipelines 256 --selector-bits 2 --ring-frames 4096 \
        --hlog disk/latency.hlog --drops disk/drops.pcapng
}
begin_router "$@"
answered a 198.18.2.2
begin_flow

RANDOM=${2:-1} signals=(HUP USR1 USR2 ALRM PIPE XFSZ) end=$((SECONDS + ${1:-30})) faults=0
while ((SECONDS < end)); do
    n=$((RANDOM % 8)) faults=$((faults + 1))
    case $((RANDOM % 14)) in
    0 | 1 | 2) on r ip link del veth$n 2>/dev/null || on r ip link add veth$n up type veth peer name far$n ;;
    3)
        on r ip link del r2
        connect 3 r r2 c eth0
        ;;
    4)
        until_true "r2 is a port" has_r2
        ctl port del r2
        ctl port add r2
        ;;
    5) refused 'past the limit' ctl route load refused.routes ;;
    6 | 7) on r ip route del default 2>/dev/null || on r ip route add default via 198.18.2.2 ;;
    8) if [[ -e disk/filler ]]; then rm disk/filler; else fill_disk disk/filler; fi ;;
    9) flows idle-clients 100 ;;
    10) flows absent-hosts >/dev/null ;;
    11 | 12)
        reloads=$(reloads)
        signal_fibline router$routers "${signals[n % 6]}"
        # A take-over is refused if the routes change while it starts.
        ((n % 6 > 0)) || until_true "the files are read again" has_reloaded_since "$reloads"
        ;;
    13)
        begin_router "$@"
        wait "${lab_pids[router$((routers - 1))]}"
        ;;
    esac
    kill -0 "${lab_pids[router$routers]}" || fail "the router has ended"
done
end_flow
finish router$routers
for report in router*.out; do meets "$report" "$totals_add_up"; done
counted=$(jq -s 'map(.ring_drops.r0) | add' router*.out)
meets flow.json ".lost <= $counted and .doubled <= 10 * $routers"
echo "$faults faults, $routers routers, $counted ring drops, and the flow: $(<flow.json)"
