#!/usr/bin/env bash
# A router takes 1,500 ports, and all of them forward once it is ready.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

two_hosts_and_a_router
# The far ends stay down, so the idle ports send nothing.
for n in {1..1498}; do echo "link add p$n up type veth peer name far$n"; done | on r ip -batch -
# This is a service's usual soft limit, which the router must raise by itself.
ulimit -Sn 1024
TIMEOUT=200 LIFETIME=500 start_fibline router r run 'p*' r0 r1 --json --ring-frames 64
listeners=$(on r cat /proc/net/packet | awk 'NR > 1 && $6 == 1 { print $5 }' | sort -u | wc -l)
same 1500 "$listeners" "the interfaces that are read at 'ready'"
pings_cross
same 1500 "$(on r "$FIBLINE" ctl port list --json | jq '.ports | map(select(.name != "p*")) | length')" "the ports"
finish router '.forwarded == 12'
