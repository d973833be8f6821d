#!/usr/bin/env bash
# The offloads that one flag or one tunnel brings, and queueing disciplines.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need socat ethtool {tc,nstat}:iproute2

two_hosts_and_a_router
start_fibline router r run r0 r1 --json
head -c 30000000 /dev/urandom >data
resent() { on a nstat -asz TcpRetransSegs | awk '/Tcp/ { print $2 }'; }

# A packet that is lost for its form is lost each time, so TCP would crawl on retransmissions.
copy_cleanly() {
    local before after
    before=$(resent)
    copy_over_tcp a b "$1" data
    after=$(resent)
    ((after - before < 2000)) || fail "TCP to $1 resent $((after - before)) segments"
}

# tunnel ID A B FLAGS...: VXLAN between these addresses, with the network 10 + ID inside
tunnel() {
    on a ip link add "vx$1" type vxlan id "$1" remote "$3" dstport "470$1" dev eth0 "${@:4}"
    on b ip link add "vx$1" type vxlan id "$1" remote "$2" dstport "470$1" dev eth0 "${@:4}"
    address a "vx$1" "1$1" 1
    address b "vx$1" "1$1" 2
    on a ip link set "vx$1" up
    on b ip link set "vx$1" up
    copy_cleanly "198.18.1$1.2"
    copy_cleanly "2001:db8:1$1::2"
}
tunnel 1 198.18.1.2 198.18.2.2 udpcsum
tunnel 2 198.18.1.2 198.18.2.2 noudpcsum
tunnel 3 2001:db8:1::2 2001:db8:2::2

flows big-tcp a eth0 185000
copy_cleanly 198.18.2.2
copy_cleanly 2001:db8:2::2

on r ethtool -K r0 gro on rx-gro-list on
on a ethtool -K eth0 tso off tx-udp-segmentation off >/dev/null
for b in 198.18.2.2 2001:db8:2::2; do
    same 200 "$(flows datagrams $b 200)" "datagrams to $b through GRO lists"
    copy_cleanly $b
done
finish router '.dropped | .truncated == null and .bad_length == null and .send_failed == null'

# One class is all but stopped, and its queue is deeper than a socket's send buffer.
on r ethtool -K r0 gro off
on b ip address add 198.18.2.3/24 dev eth0
start_fibline router r run r0 r1 --json
answered a 198.18.2.3
on r tc -batch - <<END
qdisc add dev r1 root handle 1: htb default 1
class add dev r1 parent 1: classid 1:1 htb rate 10gbit quantum 60000
class add dev r1 parent 1: classid 1:2 htb rate 8bit quantum 1500 burst 1 cburst 1
qdisc add dev r1 parent 1:2 handle 2: pfifo limit 5000
filter add dev r1 parent 1: protocol ip u32 match ip dst 198.18.2.3 flowid 1:2
END
flows datagrams 198.18.2.3 6000 >/dev/null
same 5000 "$(on r tc -j -s qdisc show dev r1 | jq '.[] | select(.handle == "2:") | .qlen')" "the packets in the queue"
same 3000 "$(flows datagrams 198.18.2.2 3000)" "datagrams of the other class"
finish router '.dropped.send_failed > 900'
