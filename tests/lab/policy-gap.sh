#!/usr/bin/env bash
# No packet that is sent after a command has returned is forwarded under the old policy.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need nft:nftables ip{,6}tables-legacy:iptables tc:iproute2 sysctl:procps

firewall=(nft 'add table inet f; add chain inet f c { type filter hook forward priority 0; policy drop; }')
four=(198.18.1.2 198.18.2.2)
six=(2001:db8:1::2 2001:db8:2::2)

# stops SOURCE DESTINATION COMMAND...
stops() {
    same 0 "$(datagrams leak "$@")" "the packets that passed after '${*:3}'"
}

# closes SOURCE DESTINATION ADD REMOVE: a gap is a race, so it is tried several times
closes() {
    local command
    read -ra command <<<"$3"
    same 200 "$(datagrams leak "$1" "$2" true)" "the packets that pass without '$3'"
    for _ in 1 2 3; do
        stops "$1" "$2" "${command[@]}"
        on r bash -ec "$4"
        fibline_forwards
    done
}

nftables() {
    forwarding_lab --workers 2
    echo "${firewall[1]}" >firewall.nft
    closes "${four[@]}" 'nft -f firewall.nft' 'nft delete table inet f'
    closes "${six[@]}" 'nft -f firewall.nft' 'nft delete table inet f'
    finish router
}

legacy_iptables() {
    forwarding_lab
    closes "${four[@]}" 'iptables-legacy -w -A FORWARD -j DROP' 'iptables-legacy -w -F'
    closes "${six[@]}" 'ip6tables-legacy -w -P FORWARD DROP' 'ip6tables-legacy -w -P FORWARD ACCEPT'
    finish router
}

rules_ipsec_and_tc() {
    forwarding_lab
    closes "${four[@]}" 'ip rule add iif r0 blackhole' 'ip rule del iif r0'
    closes "${four[@]}" 'ip xfrm policy add dst 198.18.2.0/24 dir fwd action block' 'ip xfrm policy flush'
    on r tc qdisc add dev r0 clsact
    # This classic BPF program returns TC_ACT_SHOT, since not every kernel has `action drop`.
    echo '1,6 0 0 2' >drop.bpf
    closes "${four[@]}" 'tc filter add dev r0 ingress protocol ip bpf da bytecode-file drop.bpf' \
        'tc filter del dev r0 ingress'
    finish router
}

reverse_path_filter() {
    forwarding_lab
    closes 198.18.2.77 198.18.2.2 'sysctl -qw net.ipv4.conf.all.rp_filter=1' 'sysctl -qw net.ipv4.conf.all.rp_filter=0'
    finish router
}

forwarding_switched_off() {
    forwarding_lab
    closes "${four[@]}" 'sysctl -qw net.ipv4.ip_forward=0' 'sysctl -qw net.ipv4.ip_forward=1'
    closes "${four[@]}" 'sysctl -qw net.ipv4.conf.r0.forwarding=0' 'sysctl -qw net.ipv4.conf.r0.forwarding=1'
    closes "${six[@]}" 'sysctl -qw net.ipv6.conf.all.forwarding=0' 'sysctl -qw net.ipv6.conf.all.forwarding=1'
    finish router
}

has_run_past() { (($(cpu_ticks router) > $1)); }

firewall_during_a_load() {
    local idle loader
    forwarding_lab
    many_routes 500000 'via 2001:db8:2::2 dev r1' >many.routes
    idle=$(cpu_ticks router)
    start r "$FIBLINE" ctl route load many.routes
    loader=$!
    until_true "the load is under way" has_run_past $((idle + 10))
    # The command fails if the load is over, since nothing would then be tested.
    stops "${four[@]}" bash -ec "kill -0 $loader; nft '${firewall[1]}'"
    wait $loader
    finish router
}

# firewall_beside_a_stuck THREAD
firewall_beside_a_stuck() {
    forwarding_lab --workers 2
    start_fault stop-thread "${lab_pids[router]}" "$1"
    # New tables cannot be handed to a stuck worker, so the control thread may be left waiting.
    on r ip route add 198.19.1.0/24 via 198.18.2.2
    on r ip route add 198.19.2.0/24 via 198.18.2.2
    stops "${four[@]}" "${firewall[@]}"
    # The rings now hold packets that came after the firewall.
    stops "${four[@]}" kill "${lab_pids[fault]}"
    on r nft delete table inet f
    fibline_forwards
    finish router
}

firewall_beside_a_stuck_worker() { firewall_beside_a_stuck worker-1; }
firewall_beside_a_stuck_control_thread() { firewall_beside_a_stuck main; }

cases nftables legacy_iptables rules_ipsec_and_tc reverse_path_filter forwarding_switched_off firewall_during_a_load \
    firewall_beside_a_stuck_worker firewall_beside_a_stuck_control_thread -- "$@"
