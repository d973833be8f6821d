# What the lab tests share. tests/cli/lab.rs runs each of them.
# shellcheck shell=bash
lab_tests=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=scripts/lab.sh
source "$lab_tests/../../scripts/lab.sh"
need ping:iputils-ping python3 jq ss:iproute2

# same EXPECTED FOUND WHAT
same() {
    [[ $1 == "$2" ]] || fail "$3: expected '$1', found '$2'"
}

# holds TEXT PATTERN
holds() {
    grep -qE -- "$2" <<<"$1" || fail "expected /$2/ in: $1"
}

# meets FILE CONDITION: jq 1.6 alone would pass an empty file
meets() {
    jq -en "input | ($2)" "$1" >/dev/null ||
        fail "expected $2 of $1: $(jq -c 'del(.. | .curve?, .histogram?, .intervals?)' "$1")"
}

# refused PATTERN COMMAND...: it must exit with STATUS, or 1, and say why
refused() {
    local said status=0
    said=$("${@:2}" 2>&1) || status=$?
    same "${STATUS:-1}" $status "the exit code of '${*:2}', which said '$said'"
    holds "$said" "$1"
}

# fill_disk FILE
fill_disk() {
    refused 'No space left' env LC_ALL=C dd if=/dev/zero "of=$1" bs=4096
}

# answered HOST ADDRESS [PING FLAGS]: every ping, the first too, comes back exactly once
answered() {
    local report
    # Once it has an answer, ping waits for the last only one interval.
    report=$(on "$1" ping -n -c 3 -i 0.08 -W 4 "${@:3}" "$2" 2>&1) || fail "$report"
    holds "$report" '3 received, 0% packet loss'
}

# answers HOST ADDRESS: for until_true
answers() {
    on "$1" ping -n -c 1 -W 0.3 "$2"
}

# ping_once HOST ADDRESS [PING FLAGS]: prints the report of one ping, which need not be answered
ping_once() {
    on "$1" ping -n -c 1 -W "${WAIT:-0.5}" "${@:3}" "$2" 2>&1 || (($? == 1))
}

totals_add_up='.packets == .forwarded + .local + ([.dropped[]] | add // 0)'

# finish NAME CONDITION: stops fibline. Its JSON totals must add up, and meet the jq condition.
finish() {
    stop_fibline "$1"
    meets "$1.out" "$totals_add_up and (${2:-true})"
}

# The forwarder's table and the kernel's, in one syntax. The router is r.
our_routes() {
    on r "$FIBLINE" ctl route list | "$FIBLINE" table convert -
}

kernel_routes() {
    { on r ip -4 route && on r ip -6 route; } | "$FIBLINE" table convert -
}

tables_agree() {
    our_routes >our.routes && kernel_routes >kernel.routes && cmp our.routes kernel.routes
}

# routes_to ADDRESS PATTERN: waits until the forwarder's route is so
routes_to() {
    local deadline=$((SECONDS + ${TIMEOUT:-10}))
    until on r "$FIBLINE" ctl route get "$1" | grep -qE -- "$2"; do
        ((SECONDS < deadline)) || holds "$(on r "$FIBLINE" ctl route get "$1")" "$2"
        sleep 0.02
    done
}

frames() {
    python3 -B "$lab_tests/frames.py" "$@"
}

flows() {
    python3 -B "$lab_tests/flows.py" "$@"
}

stats() {
    on r "$FIBLINE" ctl stats --json
}

# ctl ARGUMENT...: of the router on r
ctl() {
    on r "$FIBLINE" ctl "$@"
}

has_forwarded() {
    stats | jq -en "input.forwarded == $1"
}

# Silences all that the usual lab would send by itself, so that packets can be counted exactly.
quiet_lab() {
    local host
    for host in r a b; do
        hosts $host
        set_sysctl $host ipv6/conf/default/disable_ipv6 1
    done
    wire 1 r r0 a eth0
    wire 2 r r1 b eth0
    on a ip address add 198.18.1.2/24 dev eth0
    on b ip address add 198.18.2.2/24 dev eth0
    printf '198.18.%s.2 dev r%s lladdr 02:00:00:00:0%s:02\n' 1 0 1 2 1 2 >fixed.routes
}

# begin_flow [RATE]: numbered datagrams from a to b, until end_flow. flow.json counts them
begin_flow() {
    rm -f flow.end flow.begun
    python3 -B "$lab_tests/flows.py" steady "${1:-1000}" >flow.json &
    lab_pids[flow]=$!
    until_true "the flow has begun" test -e flow.begun
}

end_flow() {
    touch flow.end
    wait "${lab_pids[flow]}"
}

# resident NAME: in kilobytes
resident() {
    awk '/VmRSS/ { print $2 }' "/proc/${lab_pids[$1]}/status"
}

# cpu_ticks NAME: the time that all its threads have run
cpu_ticks() {
    awk '{ print $14 + $15 }' "/proc/${lab_pids[$1]}/stat"
}

# stays_idle NAME SECONDS PERCENT: over that time, it must use less than that share of a core
stays_idle() {
    local before after
    sleep 0.5
    before=$(cpu_ticks "$1")
    sleep "$2"
    after=$(cpu_ticks "$1")
    ((after - before < $2 * $(getconf CLK_TCK) * $3 / 100)) || fail "idle, it used $((after - before)) ticks in $2 s"
}

# count_of NAME fd|task
count_of() {
    local entries=("/proc/${lab_pids[$1]}/$2"/*)
    [[ ${entries[0]} != *'*' ]] || fail "$1 has ended"
    echo ${#entries[@]}
}

datagrams() {
    python3 -B "$lab_tests/datagrams.py" "$@"
}

# start_fault COMMAND...: a command of system.py, on the router, until stop_fault
start_fault() {
    rm -f held
    start r python3 -B "$lab_tests/system.py" "$@" >held
    lab_pids[fault]=$!
    until_true "$* is in effect" grep -q held held
}

stop_fault() {
    kill "${lab_pids[fault]}"
    wait "${lab_pids[fault]}" || (($? == 128 + 15))
}

# kill_fibline NAME
kill_fibline() {
    signal_fibline "$1" KILL
    wait "${lab_pids[$1]}" 2>/dev/null || (($? == 128 + 9))
}

# is_aside PATTERN: for a cause that matches
is_aside() {
    stats | jq -en --arg cause "^($1): " 'any(input.standing_aside[]; test($cause))'
}

is_back() {
    stats | jq -en 'input | (.standing_aside // []) == []'
}

# In both families, each ping from a to b comes back exactly once.
pings_cross() {
    answered a 198.18.2.2
    answered a 2001:db8:2::2
}

# unanswered HOST ADDRESS [PING FLAGS]
unanswered() {
    holds "$(ping_once "$@")" '1 packets transmitted, 0 received'
}

lab_forwards_a_ping() {
    local before
    before=$(stats | jq -e .forwarded) && answers a 198.18.2.2 && stats | jq -e ".forwarded >= $before + 2"
}

# Waits until it is fibline that forwards from a to b, and not the kernel.
fibline_forwards() {
    until_true "fibline forwards" lab_forwards_a_ping
    pings_cross
}

# forwarding_lab [FLAGS]: the usual lab, whose kernel could forward, with fibline on both links
forwarding_lab() {
    two_hosts_and_a_router
    kernel_forwards r
    start_fibline router r run r0 r1 --json "$@"
    fibline_forwards
}

# many_routes COUNT NEXT_HOP: prints routes to consecutive /64s from 2001:db8:8000::
many_routes() {
    awk -v count="$1" -v hop="$2" 'BEGIN { for (n = 0; n < count; n++)
        printf "2001:db8:%x:%x::/64 %s\n", 32768 + n / 65536, n % 65536, hop }'
}

# cases FUNCTION... -- [ARGUMENT]: runs each function in a fresh lab, or only the one that is named
cases() {
    local name failed=()
    if [[ ${*: -1} != -- ]]; then
        [[ " ${*:1:$#-1} " == *" ${*: -1} "* ]] || fail "no such case: ${*: -1}"
        "${@: -1}"
        return
    fi
    for name in "${@:1:$#-1}"; do
        step "$name"
        "$lab_tests/${0##*/}" "$name" || failed+=("$name")
    done
    ((${#failed[@]} == 0)) || fail "these cases failed: ${failed[*]}"
}
