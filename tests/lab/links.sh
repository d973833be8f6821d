#!/usr/bin/env bash
# A link that goes down, comes back, changes its MTU or is deleted stops no other.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"

two_hosts_and_a_router
attach 3 r r2 c
start_fibline router r run r0 r1 r2 --json
answered a 198.18.3.2

on r ip link set r2 down
until_true "the link's routes are gone" grep -q 'r2 is down' router.log
answered a 198.18.2.2
on r ip link set r2 up
until_true "c answers again" answers a 198.18.3.2

on c ip link set eth0 down
until_true "the lost carrier is seen" awk '/r2 is down/ { n++ } END { exit n != 2 }' router.log
answered a 198.18.2.2
on c ip link set eth0 up
on c ip route add default via 198.18.3.1
until_true "c answers again" answers a 198.18.3.2

for end in 'r r0' 'a eth0' 'r r2' 'c eth0'; do on "${end% *}" ip link set "${end#* }" mtu 9500; done
until_true "jumbo frames cross" on a ping -n -c 1 -W 0.3 -s 9472 -M "do" 198.18.3.2
on r ip link set r2 mtu 1000
sleep 0.3
holds "$(ping_once a 198.18.3.2 -s 1200 -M "do")" 'mtu = 1000'
answered a 198.18.3.2

on r ip link delete r2
until_true "the deletion is seen" grep -q 'r2 was deleted' router.log
answered a 198.18.2.2
answered a 2001:db8:2::2
finish router '.dropped.too_big == 1'
same 1 "$(grep -c 'r2 was deleted' router.log)" "warnings of the deletion"
