#!/usr/bin/env bash
# Routes between two Linux hosts with fibline, in namespaces that vanish afterwards.
# Usage: scripts/veth-demo.sh [FLAGS FOR fibline run]
# shellcheck source=scripts/lab.sh
source "$(dirname "$0")/lab.sh"
need ping:iputils-ping traceroute socat ss:iproute2

step "a (198.18.1.2) -- r0 [fibline] r1 -- b (198.18.2.2)"
two_hosts_and_a_router
echo "The kernel's forwarding stays off, so whatever arrives went through fibline. Expect a warning about that."
echo 'newip:82.* dev r1' >newip.routes
start_fibline router r run r0 r1 --newip r0=1 --newip-lan r0=53.17 --newip r1=82.1 --routes newip.routes "$@"
cat router.log

step "ping"
on a ping -n -c 3 -i 0.2 198.18.2.2
on a ping -n -c 3 -i 0.2 2001:db8:2::2

step "traceroute"
on a traceroute -n -N 1 -m 4 198.18.2.2
on a traceroute -n -N 1 -m 4 2001:db8:2::2

step "100 MB over TCP"
head -c 100000000 /dev/urandom >data
copy_over_tcp a b 198.18.2.2 data
echo "the copy has the same SHA-256"

step "New IP ping from 5, in the LAN 53.17, to 82.7"
start_fibline host b host eth0 --address 82.7 --gateway 82.1
on a "$FIBLINE" host eth0 --address 5 --gateway 1 --ping 82.7 --interval 0.2

step "fibline's report"
stop_fibline router
cat router.out

step "the kernel and fibline, measured from outside at 100,000 packets a second"
a_tester_and_a_router t d
measure() {
    on t "$FIBLINE" measure --tx t0 --rx t1 --from 198.18.1.2 --to 198.18.2.2 --via 198.18.1.1 \
        --rate 100k --duration 0.5 --repeat 3 --json >"$1.json"
}
start_fibline measured d run r0 r1 "$@"
measure fibline
stop_fibline measured
kernel_forwards d
measure kernel
"$FIBLINE" diff kernel.json fibline.json
