#!/usr/bin/env bash
# Forwarding outlives a refused route, a full disk, idle clients, absent hosts and signals.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need curl tshark prlimit:util-linux

two_hosts_and_a_router
kernel_forwards r
mkdir disk
mount -t tmpfs -o size=256k disk disk
mkfifo slow.routes
start r "$FIBLINE" run r0 r1 --json --routes slow.routes --duration 300 --socket control --metrics 9100 \
    --engine polp --pipelines 256 --selector-bits 2 --hlog disk/latency.hlog --drops disk/drops.pcapng \
    >router.out 2>router.log
lab_pids[router]=$!
# Opening the pipe returns once the router is reading it.
exec 3>slow.routes
for signal in HUP USR1 USR2 ALRM; do signal_fibline router $signal; done
echo 'blackhole 198.19.9.0/24' >&3
exec 3>&-
until_true "fibline is ready" grep -q ^ready router.log
ctl() { "$FIBLINE" ctl --socket control "$@"; }
stats() { ctl stats --json; }
shows() { stats | jq -e "$1"; }
answered a 198.18.2.2

hosts_to() { awk -v OFS= -v before="$1" -v after="$2" 'BEGIN { srand(1); for (n = 0; n < 20000; n++)
    printf "%s2001:db8:9:0:%x:%x::1/128%s\n", before, rand() * 65536, rand() * 65536, after }'; }
hosts_to '' ' dev r1' >many.routes
refused 'error.*past the limit' ctl route load many.routes
same 'blackhole 198.19.9.0/24' "$(ctl route list | grep -E 'blackhole|db8:9:')" "the routes after a refusal"
ctl route add 2001:db8:9::1/128 dev r1
hosts_to 'route replace ' ' dev r1 proto 99' | on r ip -batch -
until_true "it stands aside for the kernel's routes" shows 'any(.standing_aside[]; startswith("table"))'
until_true "the kernel forwards" answers a 198.18.2.2
on r ip -6 route flush proto 99
until_true "it takes over again" shows '.standing_aside == [] and .incidents.route_refused > 1'

has_drops() { tshark -r disk/drops.pcapng -Y "ip.dst == $1" >drops.txt && [[ -s drops.txt ]]; }
# Packets that come just as it takes over are the kernel's.
until_true "fibline forwards" lab_forwards_a_ping
ping_once a 198.19.9.1 >/dev/null
until_true "a drop can be read" has_drops 198.19.9.1
fill_disk disk/filler
on a ping -n -c 50 -i 0.002 -W 0.1 -s 1400 198.19.9.2 >/dev/null || (($? == 1))
until_true "the full disk is counted" shows '.incidents.write_failed > 0'
rm disk/filler
ping_once a 198.19.9.3 >/dev/null
until_true "the file grows again" has_drops 198.19.9.3

threads=$(count_of router task)
prlimit --pid "${lab_pids[router]}" --nofile=256:256
flows idle-clients 500
holds "$(on r curl -sf 127.0.0.1:9100/metrics)" 'fibline_incidents_total\{kind="client_evicted"\} [1-9]'
has_no_more_threads() { (($(count_of router task) <= threads)); }
until_true "the clients' threads have ended" has_no_more_threads

on r ip route add 198.19.16.0/20 dev r1
on b ip route add local 198.19.31.0/24 dev lo
same 10 "$(flows absent-hosts)" "the live hosts whose first packet arrives"

kill_fibline router
has_drops 198.19.9.1 || fail "the drops did not survive"
holds "$(<disk/latency.hlog)" ',HIST'
same 'drops.pcapng latency.hlog' "$(find disk -type f -printf '%f\n' | sort | xargs)" "the files"
