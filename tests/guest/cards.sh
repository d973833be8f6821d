#!/usr/bin/env bash
# An e1000 and a virtio card, first under the kernel's drivers and then as DPDK ports.
# It needs `scripts/guest.sh --systemd --cable e1000 --cable virtio-net-pci`, and the feature `dpdk`.
# SOAK_SECONDS sets how long ports come and go under traffic.
# shellcheck source=tests/guest/checks.sh
source "$(dirname "$0")/checks.sh"
need bird:bird2 dpdk-devbind.py:dpdk

#  a -- wan (e1000) [r] lan (virtio) -- b, which has 198.18.7.2 behind BGP; c is on VLAN 10 of that link
wan=0000:00:03.0 lan=0000:00:04.0
outside() { nsenter --target 1 --mount --net "$@"; }

# move_card ADDRESS HOST NAME
move_card() {
    local interface
    interface=$(find "/sys/bus/pci/devices/$1/" -path '*/net/*' -prune -printf %f)
    nsenter --target 1 --net ip link set "$interface" netns "/run/netns/$2" name "$3" mtu 9500 up
}

# set_cable N on|off
set_cable() {
    printf 'set_link %s %s\n' "near$1" "$2" "far$1" "$2" >&4
}

unchecked() { "$@"; }
has_carrier() { on r ip link show "$1" | grep -q LOWER_UP; }
has_no_carrier() { ! has_carrier "$1"; }
has_bgp_route() { on r ip route show 198.18.7.0/24 | grep -q bird; }

configure_router() {
    on r ip -batch - <<END
link set wan mtu 9500 up
link set lan mtu 9500 up
link add lan.10 link lan mtu 1400 up type vlan id 10
$(for end in 'wan 1' 'lan 2' 'lan.10 3'; do
        echo "address add 198.18.${end#* }.1/24 dev ${end% *}"
        echo "address add 2001:db8:${end#* }::1/64 dev ${end% *} nodad"
    done)
END
    until_true "wan has a carrier" has_carrier wan
    until_true "BGP has brought a route" has_bgp_route
}

# behaves CHECKER: the checker runs each probe, and says who must have forwarded it
behaves() {
    local address
    for address in "${b[@]}" 198.18.3.2 2001:db8:3::2; do until_true "$address answers" answers a "$address"; done
    "$1" probe udp,tcp a b "${b[@]}"
    "$1" probe tcp a b 198.18.7.2
    "$1" probe udp,tcp a c 198.18.3.2 2001:db8:3::2
    for address in "${b[@]}"; do "$1" answered a "$address" -s 9452 -M "do" -i 0.5; done
    on a ip route flush cache
    on a ip -6 route flush cache
    for address in 198.18.3.2 2001:db8:3::2; do holds "$(WAIT=10 ping_once a $address -s 1400 -M "do")" 'mtu ?= ?1400'; done
    for cable in '1 wan' '2 lan'; do
        set_cable "${cable% *}" off
        until_true "the cable is out" has_no_carrier "${cable#* }"
        unanswered a 198.18.2.2
        set_cable "${cable% *}" on
        until_true "the cable is in" answers a 198.18.2.2
    done
    on r ip link set wan address 02:00:00:00:01:03
    on a ip neighbour flush all
    until_true "the new MAC address answers" answers a 2001:db8:2::2
    holds "$(on a ip neighbour show 2001:db8:1::1)" 02:00:00:00:01:03
}

modprobe --all tun virtio_console e1000 virtio_net 8021q uio_pci_generic
until_true "the monitor is there" compgen -G '/dev/vport*p1'
exec 4<>"$(compgen -G '/dev/vport*p1')"
cat <&4 >/dev/null &
hosts r a b c
move_card 0000:00:13.0 a eth0
move_card 0000:00:14.0 b eth0
address a eth0 1 2
address b eth0 2 2
default_via a 1 1
default_via b 2 1
on b ip link add eth0.10 link eth0 type vlan id 10
on b ip link set eth0.10 netns c up
address c eth0.10 3 2
default_via c 3 1
on b ip address add 198.18.7.2/32 dev lo
kernel_forwards r
start_bird b <<<"router id 198.18.2.2; protocol static { ipv4; route 198.18.7.0/24 blackhole; }
$(bgp_session upstream 65002 198.18.2.1 65001)"
start_bird r <<<"router id 198.18.2.1; $(bgp_session host 65001 198.18.2.2 65002)"

step "the cards are still the kernel's"
run_router() { "$@" "$FIBLINE" run wan=dpdk:$wan lan=dpdk:$lan --duration 1; }
refused "still the kernel's, by its driver e1000.*ip link set .* down.*dpdk-devbind.py --bind uio_pci_generic $wan" run_router on r
move_card $wan r wan
move_card $lan r lan
configure_router
behaves unchecked

step "what is missing is named"
dpdk-devbind.py --force --bind uio_pci_generic $wan $lan
refused 'huge pages.*tee /proc/sys/vm/nr_hugepages' run_router on r
echo 256 >/proc/sys/vm/nr_hugepages
refused 'no permission.*use sudo' run_router on r setpriv --reuid 1000

step "the packaged unit drives them"
install "$FIBLINE" /usr/bin/fibline
install -m 644 "$lab_root/packaging/fibline.service" /lib/systemd/system
install -D -m 644 -t /lib/systemd/system/fibline.service.d "$lab_root/packaging/dpdk.conf"
install -D -m 644 /dev/stdin /etc/default/fibline <<<"FIBLINE_ARGUMENTS='wan=dpdk:$wan lan=dpdk:$lan'"
outside systemctl daemon-reload
outside systemctl start fibline || fail "$(outside journalctl --unit fibline)"
printf 'address add 198.18.%s.1/24 dev %s\n' 1 wan 2 lan | outside ip -batch -
on a ip neighbour flush all
# The kernel's forwarding is off in the unit's namespace, so an answer has crossed fibline.
until_true "the service forwards" answers a 198.18.2.2
outside systemctl stop fibline
same success "$(outside systemctl show --value --property Result fibline)" "the service's result"

step "the cards are ports"
LIFETIME=3000 TIMEOUT=200 start_fibline router r run wan=dpdk:$wan lan=dpdk:$lan --json --workers 2
holds "$(on r ip link show wan)" 02:00:00:00:01:01
refused 'a port already' "$FIBLINE" run --standalone wan=dpdk:$wan
on a ip neighbour flush all
configure_router
behaves by_fibline
holds "$(ctl port list)" 'lan.10 +vlan +up'
holds "$(ctl nexthops)" 'lan.10 +198.18.3.2 +[1-9][0-9]{2}'

step "cards come and go under traffic"
# With a deadline of its own, ping would end at the first error.
start a timeout 3000 ping -q -f -l 8 -s 3000 198.18.2.2 >/dev/null 2>&1
flood=$!
end=$((SECONDS + ${SOAK_SECONDS:-1})) rounds=0
while ((SECONDS < end)); do
    for card in "wan 1 $wan" "lan 2 $lan"; do
        read -r name network address <<<"$card"
        ctl port del "$name"
        ctl port add "$name=dpdk:$address"
        on r ip link set "$name" mtu 9500
        address r "$name" "$network" 1
        on a ip neighbour flush all
        until_true "$name is back" answers a 198.18.2.2
        rounds=$((rounds + 1))
    done
done
kill $flood
ctl port del wan
ctl port del lan
same 0 "$(ctl port list --json | jq .dpdk_buffers_in_use)" "the buffers in use"
finish router '.dropped | .bad_checksum == null and .malformed == null'
echo "$rounds cards came and went under $(jq .packets router.out) frames"
