#!/usr/bin/env bash
# Long addresses, several workers, memif and ctl, for New IP.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need socat

#  a -- r0 [r] m0 == m0 [s] s1 -- b
hosts r s a b
wire 1 r r0 a eth0
wire 2 s s1 b eth0 1280
echo '* via 9.2 dev m0' >r.routes
echo '* via 9.1 dev m0' >s.routes
start_fibline first r run r0 m0=memif:link.sock --json --workers 2 --routes r.routes --newip m0=9.1
start_fibline second s run s1 m0=memif:link.sock,role=client --json --routes s.routes --newip m0=9.2
head -c 3000000 /dev/urandom >data

ctl() {
    on "$1" "$FIBLINE" ctl "${@:2}"
}

# join HOST ROUTER PORT ADDRESS: the router gets the address 1 on the port, and a route to the host
join() {
    ctl "$2" newip add "$3" 1
    ctl "$2" route add "newip:$4" dev "$3"
    start_fibline "$1" "$1" host eth0 --address "$4" --gateway 1 --tun newip "${@:5}"
}

twenty=$(seq -s . 70001 70019)
for pair in "200 300.1" "1.2.3.4.5 6.7.8.9.10" "$twenty.1 8.$twenty" "3.36893488147419103232 36893488147419103233"; do
    read -r near far <<<"$pair"
    step "TCP from $near to $far"
    maps=(--map "2001:db8::1=$near" --map "2001:db8::2=$far")
    join a r r0 "$near" "${maps[@]}"
    join b s s1 "$far" "${maps[@]}"
    until_true "the hosts meet" answers a 2001:db8::2
    copy_over_tcp a b 2001:db8::2 data
    copy_over_tcp b a 2001:db8::1 data

    # The server's answers come by memif, so only datagrams show how the first port is shared.
    ctl r stats --reset >/dev/null
    on a bash -c 'for _ in {1..400}; do echo >/dev/udp/2001:db8::2/9; done'
    until_true "both workers have had flows" bash -c \
        "nsenter --net=/run/netns/r '$FIBLINE' ctl stats --json | jq -e '[.per_worker[].packets] | min > 130'"
    stop_fibline a
    stop_fibline b
done

step "a LAN comes and goes by ctl"
refused 'needs an address of one segment' ctl s newip add m0 --lan 44
ctl r newip add r0 --lan 53.17
holds "$(ctl r newip list)" 'r0 +1 +53.17.\*'
holds "$(ctl r route get 53.17.5)" 'r0'
holds "$(on a "$FIBLINE" host eth0 --address 5 --gateway 1 --ping 9.2 --interval 0.01)" '3 received'
ctl r newip add r0 --lan 54
holds "$(ctl r route get 53.17.5)" 'via 9.2'
ctl r newip del r0 1 --lan 54
holds "$(ctl r route get 54.5)" 'via 9.2'
refused 'the neighbour 1 is not on the link' on a "$FIBLINE" host eth0 --address 5 --gateway 1 --ping 9.2 --count 1
finish first
finish second
