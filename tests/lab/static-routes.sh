#!/usr/bin/env bash
# Routes from files and ctl hold whoever forwards, and a refused change changes nothing.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need nft:nftables prlimit:util-linux


# in_kernel [PROTOCOL]: prints the prefixes of a router's static routes
in_kernel() {
    { on r ip -j -4 route show proto "${1:-251}" && on r ip -j -6 route show proto "${1:-251}"; } |
        jq -rs '[.[][].dst] | sort | join(" ")'
}

# kernel_has PREFIXES [PROTOCOL]
kernel_has() {
    local found
    found=$(in_kernel "${@:2}") && [[ $found == "$1" ]]
}

# A quota is policy that only the kernel can apply, and that stops nothing here.
stand_aside() {
    on r nft 'add table inet f; add chain inet f c { type filter hook forward priority 0; }
        add rule inet f c quota over 1000 mbytes drop'
    until_true "it stands aside" is_aside nftables
}

far_lab() {
    two_hosts_and_a_router
    kernel_forwards r
    on b ip address add 198.19.1.1/32 dev lo
    on b ip address add 2001:db8:91::1/128 dev lo
    printf '198.19.1.0/24 via 198.18.2.2 dev r1\n2001:db8:91::/48 via 2001:db8:2::2 dev r1\n' >static.routes
    far='198.19.1.0/24 2001:db8:91::/48'
}

far_hosts_answer() {
    answered a 198.19.1.1
    answered a 2001:db8:91::1
}

blackhole_while_aside() {
    forwarding_lab
    ctl route add blackhole 198.18.2.2/32
    ctl route add blackhole 2001:db8:2::2/128
    stand_aside
    unanswered a 198.18.2.2
    unanswered a 2001:db8:2::2
    ctl route del 198.18.2.2/32
    ctl route del 2001:db8:2::2/128
    pings_cross
    finish router
}

tie_while_aside() {
    far_lab
    for prefix in $far; do on r ip route add blackhole "$prefix"; done
    start_fibline router r run r0 r1 --json --routes static.routes
    far_hosts_answer
    stand_aside
    far_hosts_answer
    finish router
    for prefix in $far; do on r ip route del blackhole "$prefix"; done
}

lladdr_while_aside() {
    far_lab
    # b answers no ARP or NDP for these addresses, so only the route's MAC can reach them.
    set_sysctl b ipv4/conf/all/arp_ignore 1
    for prefix in $far; do echo "$prefix dev r1 lladdr 02:00:00:00:02:02"; done >static.routes
    start_fibline router r run r0 r1 --json --routes static.routes
    far_hosts_answer
    stand_aside
    far_hosts_answer
    finish router
    same '' "$(on r ip neighbour show nud permanent)" "the neighbours that are left"
    kernel_has '' || fail "routes are left: $(in_kernel)"
}

put_back() {
    far_lab
    start_fibline router r run r0 r1 --json --routes static.routes
    same "$far" "$(in_kernel)" "the static routes in the kernel"
    for family in -4 -6; do on r ip $family route flush proto 251; done
    until_true "flushed routes are back" kernel_has "$far"
    on r ip link set r1 down
    on r ip link set r1 up
    on r ip address add 2001:db8:2::1/64 dev r1 nodad
    until_true "the routes are back after a flap" kernel_has "$far"
    for host in 198.19.1.1 2001:db8:91::1; do until_true "$host answers" answers a $host; done
    finish router
    kernel_has '' || fail "routes are left after an exit: $(in_kernel)"
}

removed_after_a_kill() {
    far_lab
    attach 3 r r2 c
    start_fibline router r run r0 r1 --json --routes static.routes
    echo '198.19.3.0/24 via 198.18.3.2 dev r2' >other.routes
    start_fibline other r run r2 --json --routes other.routes --socket other.sock
    same 198.19.3.0/24 "$(in_kernel 250)" "the second router's routes"
    kill_fibline router
    far_hosts_answer
    start_fibline router r run r0 r1 --json
    until_true "the killed router's routes are gone" kernel_has ''
    finish router
    same 198.19.3.0/24 "$(in_kernel 250)" "the second router's routes after the first has gone"
    finish other
}

# take_over OLD NEW [FLAGS]
take_over() {
    start_fibline "$2" r run r0 r1 --json --take-over "${@:3}"
    wait "${lab_pids[$1]}"
}

has_route() { [[ $(on r ip route) == *"$1"* ]]; }

across_a_take_over() {
    far_lab
    start_fibline first r run r0 r1 --json --routes static.routes
    ctl route add blackhole 198.18.2.2/32
    ctl route del 2001:db8:91::/48

    # With files, the new router has their routes and what ctl changed.
    echo 'blackhole 198.19.9.0/24' >>static.routes
    take_over first second --routes static.routes
    unanswered a 198.18.2.2
    same - "$(ctl route get 2001:db8:91::1)" "the route that ctl deleted"
    until_true "the kernel has the new file's route" has_route 'blackhole 198.19.9.0/24'
    has_route 'blackhole 198.18.2.2' || fail "the old router took the route of ctl with it"

    # Without files, it has all that the old one had.
    take_over second third
    unanswered a 198.18.2.2
    answered a 198.19.1.1
    holds "$(ctl route get 198.19.9.1)" blackhole
    finish third
    holds "$(on r ip route get 198.18.2.2)" 'dev r1'
}

load_refused_for_want_of_memory() {
    local trial spare size expected refusals=0
    two_hosts_and_a_router
    attach 3 r r2 c
    kernel_forwards r
    for host in b c; do on $host ip route add local 2001:db8:8000::/48 dev lo; done
    many_routes 10000 'via 2001:db8:2::2 dev r1' >first.routes
    many_routes 10000 'via 2001:db8:3::2 dev r2' >second.routes
    # Scattered host routes make large tables from a small file.
    awk 'BEGIN { srand(1); for (n = 0; n < 60000; n++) printf "2001:db8:9:%x:%x:%x:%x:1/128 dev r2\n",
        n, rand() * 65536, rand() * 65536, rand() * 65536 }' | cat second.routes - >large.routes
    listings() { { ctl route list && on r ip -6 route; } | sort; }

    # Each limit lets a load get further before it fails. A fresh router has no freed memory to use.
    for trial in second,{20,40,55} large,{40,90}; do
        spare=${trial#*,} expected='0 10000'
        start_fibline router r run r0 r1 r2 --json --routes first.routes
        fibline_forwards
        answered a 2001:db8:3::2
        listings >before
        size=$(awk '/VmSize/ { print $2 }' "/proc/${lab_pids[router]}/status")
        prlimit --pid "${lab_pids[router]}" --as=$((size * 1024 + spare * 1000000)):
        if ! ctl route load "${trial%,*}.routes" 2>load.log; then
            holds "$(<load.log)" memory
            refusals=$((refusals + 1)) expected='10000 0'
            prlimit --pid "${lab_pids[router]}" --as=unlimited:
            listings | cmp - before || fail "a load that was refused with $spare MB to spare changed the routes"
        fi
        same "$expected" "$(datagrams sweep 2001:db8:8000::1 10000 64)" "what b and c get with $spare MB to spare"
        finish router
    done
    ((refusals > 0)) || fail "no load was refused"
}

bare_prefixes() {
    two_hosts_and_a_router
    echo 198.19.1.0/24 >bare.routes
    refused 'no next hops' on r "$FIBLINE" run r0 r1 --routes bare.routes --duration 1
    start_fibline router r run r0 r1 --json --routes bare.routes --hops 2
    finish router
}

# A lab with b's second addresses behind static routes by r1.
routed_lab() {
    printf '198.19.1.0/24 via 198.18.2.2 dev r1\n2001:db8:91::/48 via 2001:db8:2::2 dev r1\n' >by-r1.routes
    forwarding_lab --routes by-r1.routes
    on b ip address add 198.19.1.1/32 dev lo
    on b ip address add 2001:db8:91::1/128 dev lo
}

routes_hold() {
    until_true "IPv4 is routed" answers a 198.19.1.1
    until_true "IPv6 is routed" answers a 2001:db8:91::1
    answered a 198.19.1.1
    answered a 2001:db8:91::1
}

port_deleted() {
    routed_lab
    ctl port del r1
    # The export follows within this time, so a blackhole would show.
    sleep 0.5
    routes_hold
    ctl port add r1
    routes_hold
    finish router
}

port_renamed() {
    routed_lab
    on r ip link property add dev r0 altname inside
    refused 'a port already, under the name r0' ctl port add inside
    refused 'another fibline' on r "$FIBLINE" run inside --socket other --duration 1
    on r ip link set r1 down
    on r ip link set r1 name wan up
    on r ip address add 2001:db8:2::1/64 dev wan nodad
    refused 'a port already, under the name r1' ctl port add wan
    start_fibline next r run r0 wan --take-over --json
    wait "${lab_pids[router]}"
    routes_hold
    finish next
}

two_routers() {
    routed_lab
    attach 3 r r2 c
    on c ip address add 198.19.3.1/32 dev lo
    echo '198.19.3.0/24 dev r2 lladdr 02:00:00:00:03:02' >by-r2.routes
    start_fibline second r run r2 --socket second --routes by-r2.routes
    # This makes the other router's made-up gateway the first one's to reach.
    kill_fibline second
    ctl port add r2
    answered a 198.19.3.1
    holds "$(on r ip neighbour show proto 250)" PERMANENT
    ctl port del r2

    kill_fibline router
    start_fibline second r run r2 --socket second
    until_true "its own routes have gone" kernel_has '' 250
    same '198.19.1.0/24 2001:db8:91::/48' "$(in_kernel)" "the other router's routes"
    holds "$(<second.log)" 'flush proto 251'
    stop_fibline second
}

odd_next_hops() {
    routed_lab
    refused 'IPv4 gateway' ctl route add 2001:db8:91::/48 via 198.18.2.2 dev r1
    refused 'this machine itself' ctl route add 198.19.1.0/24 via 198.18.2.1
    ctl route add 2001:db8:91::/48 nexthop dev r1 nexthop via 2001:db8:2::2 dev r1
    stand_aside
    routes_hold
    ctl route add 2001:db8:91::/48 nexthop via 2001:db8:2::3 dev r1 nexthop via 2001:db8:2::4 dev r1
    on r ip route append 2001:db8:91::/48 via 2001:db8:2::2 dev r1 metric 1
    stop_fibline router
    same '2001:db8:2::2' "$(on r ip -6 route show 2001:db8:91::/48 | grep -oP 'via \K\S+')" "the paths that stay"
}

cases port_deleted port_renamed two_routers odd_next_hops blackhole_while_aside tie_while_aside lladdr_while_aside put_back removed_after_a_kill across_a_take_over \
    load_refused_for_want_of_memory bare_prefixes -- "$@"
