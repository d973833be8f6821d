#!/usr/bin/env bash
# The listings of ip, route, netstat, FRR and BIRD give the answers of 'ip route get'.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need {route,netstat}:net-tools {bird,birdc}:bird2 sysctl:procps vtysh:frr /usr/lib/frr/{zebra,staticd}:frr

two_hosts_and_a_router
for family in ipv4 ipv6; do "$FIBLINE" gen routes --family $family --count 1000; done | awk '!/^#/ { print $1 }' >seeds
"$FIBLINE" gen keys --routes seeds --count 2000 --out addresses 2>/dev/null
printf '%s\n' 198.18.2.9 203.0.113.1 2001:db8:2::9 3fff::1 >>addresses

# Each prefix, how it ranks and its gateway. Every second one has two routes, and every tenth drops.
awk '{ for (rank = 1; rank <= 1 + NR % 2; rank++) {
    link = 1 + (int(NR / 2) + rank) % 2
    print $1, 100 - rank, (NR % 10 == 0 ? "blackhole" : $1 ~ /:/ ? "2001:db8:" link "::2" : "198.18." link ".2")
} }' seeds >plan

# The kernel's device for each address, or - where it drops. For those, `ip` exits with 1.
ask_kernel() {
    sed 's/^/route get /' addresses | { on r ip -force -o -batch - 2>/dev/null || (($? == 1)); } |
        awk 'NR == FNR { for (n = 1; n < NF; n++) if ($n == "dev") device[$1] = $(n + 1); next }
            { print $1 in device ? device[$1] : "-" }' - addresses >expected
    (($(grep -c r0 expected) > 500 && $(grep -c r1 expected) > 500 && $(grep -c -e - expected) > 50)) ||
        fail "the kernel's answers do not vary"
}

# agrees COMMAND: its output, saved as one file, answers as the kernel does
agrees() {
    on r bash -ec "$1" >listing
    "$FIBLINE" lookup --routes listing <addresses | awk '{ print ($(NF - 1) == "dev" ? $NF : "-") }' |
        cmp - expected || fail "the listing of '$1' answers otherwise"
}

# has_routes PROTOCOL
has_routes() {
    (($({ on r ip -4 route show proto "$1" && on r ip -6 route show proto "$1"; } | wc -l) == $(wc -l <seeds)))
}

default_via r 1 2
awk '{ print "route add", ($3 == "blackhole" ? "blackhole " $1 : $1 " via " $3), "metric", $2, "proto 99" }' plan | on r ip -batch -
ask_kernel
agrees 'route -n; route -6 -n'
agrees 'route -n -ee; netstat -rn -6'
agrees 'netstat -rn; netstat -rn -6'

# Routes that the kernel ranks by preference, or leaves out because their link is down.
on r ip link add unplugged type veth peer name loose
on r sysctl -qw net.ipv{4,6}.conf.unplugged.ignore_routes_with_linkdown=1
on r ip link set unplugged up
on r ip -batch - <<END
route add 203.0.113.0/25 dev unplugged
route add 3fff::/20 dev r0 pref low
route append 3fff::/20 dev r1 pref high
nexthop add id 1 via 198.18.2.2 dev r1
nexthop add id 2 group 1
nexthop add id 3 via 2001:db8:2::2 dev r1
route add 203.0.113.0/24 nhid 2
route add 3fff:1000::/20 nhid 3
END
echo 3fff:1000::1 >>addresses
ask_kernel
for flags in '' -j -d -o -N '-d -o' '-d -j' '-N -j'; do
    agrees "ip $flags -4 route; ip $flags -6 route"
done
agrees 'ip route show table all'
agrees 'ip -N route show table all'
on r sysctl -qw net.ipv4.nexthop_compat_mode=0
agrees 'ip -4 route; ip -6 route; ip nexthop'
agrees 'ip -j nexthop; ip -j -4 route; ip -j -6 route'
agrees 'ip -d -4 route; ip -d -6 route; ip nexthop show id 1'
on r sysctl -qw net.ipv4.nexthop_compat_mode=1
on r ip link del unplugged
on r ip nexthop flush >/dev/null
on r ip route del 3fff::/20 dev r0
on r ip route del 3fff::/20 dev r1
for family in -4 -6; do on r ip $family route flush proto 99; done

{
    echo 'router id 198.18.1.1; protocol device {} protocol direct { ipv4; ipv6; }'
    for family in 4 6; do
        echo "protocol kernel { learn; ipv$family { import all; export where source = RTS_STATIC; }; }"
        for rank in 98 99; do
            echo "protocol static { ipv$family { preference $((300 - rank)); };"
            awk -v rank=$rank -v six=$((family == 6)) '$2 == rank && ($1 ~ /:/) == six {
                print "route", $1, ($3 == "blackhole" ? $3 : "via " $3) ";" }' plan
            echo '}'
        done
    done
} >bird.conf
start r bird -f -c bird.conf -s "$work/bird.ctl" >bird.log 2>&1
bird=$!
until_true "BIRD has installed its routes" has_routes bird
ask_kernel
agrees "birdc -s $work/bird.ctl show route"
agrees "birdc -s $work/bird.ctl show route all"
kill $bird
wait $bird

# FRR changes to its own user, and so needs the real root.
[[ $(awk '{ print $3 }' /proc/self/uid_map) != 1 ]] || fail "FRR needs root: run this with sudo"
mkdir -m 777 frr
chmod a+x "$work"
awk '{ print ($1 ~ /:/ ? "ipv6" : "ip"), "route", $1, $3, $2 }' plan >frr/routes
frr=(-f /dev/null -P 0 --vty_socket "$work/frr" -z "$work/frr/zserv")
start r /usr/lib/frr/zebra "${frr[@]}" -i "$work/frr/zebra.pid" >zebra.log 2>&1
until_true "zebra listens" test -S frr/zserv
start r /usr/lib/frr/staticd "${frr[@]}" -i "$work/frr/staticd.pid" >staticd.log 2>&1
until_true "staticd listens" test -S frr/staticd.vty
vtysh="vtysh --vty_socket $work/frr"
on r bash -c "$vtysh -f frr/routes" >vtysh.log 2>&1
TIMEOUT=60 until_true "FRR has installed its routes" has_routes 196
ask_kernel
agrees "$vtysh -c 'show ip route' -c 'show ipv6 route'"
agrees "$vtysh -c 'show ip route json' -c 'show ipv6 route json'"
