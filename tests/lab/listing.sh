#!/usr/bin/env bash
# A saved 'ip route' listing gives the answers of 'ip route get'.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

two_hosts_and_a_router
"$FIBLINE" gen routes --family ipv4 --count 2000 >seeds
"$FIBLINE" gen routes --family ipv6 --count 2000 >>seeds
awk '!/^#/ { for (metric = 1; metric <= 1 + NR % 2; metric++) {
    link = 1 + (NR / 2 + metric) % 2; link -= link % 1
    print "route add", $1, "via", ($1 ~ /:/ ? "2001:db8:" link "::2" : "198.18." link ".2"), "metric", 100 - metric
} }' seeds | on r ip -batch -
default_via r 1 2
"$FIBLINE" gen keys --routes seeds --count 2000 --out addresses
printf '%s\n' 198.18.2.9 203.0.113.1 2001:db8:2::9 3fff::1 >>addresses
sed 's/^/route get /' addresses | on r ip -o -batch - | grep -oP 'dev \K\S+' >expected
same 2004 "$(wc -l <expected)" "the kernel's answers"

for flags in '' -j -d -o 'table'; do
    for family in -4 -6; do
        # shellcheck disable=SC2086 # Possibly no word at all.
        if [[ $flags == table ]]; then on r ip $family route show table all; else on r ip $flags $family route; fi >listing$family
    done
    "$FIBLINE" lookup --routes listing-4 --routes listing-6 <addresses | grep -oP 'dev \K\S+' | cmp - expected
done
