#!/usr/bin/env bash
# DPDK's testpmd sends packets over memif, as client and as server, and gets back what a replay writes.
# The real tables' addresses cross only memif, in a namespace that has no interface.
# shellcheck source=tests/lab/checks.sh
source "$(dirname "$0")/checks.sh"
need dpdk-testpmd:dpdk-dev {setpriv,taskset}:util-linux tshark mergecap:tshark

tables=()
for family in v4 v6; do tables+=(--routes "${FIBLINE_TEST_DATA:?}/tables/ris-as3333-20260511-$family.txt.gz"); done
for table in "${tables[1]}" "${tables[3]}"; do "$FIBLINE" table convert --hops 2 "$table"; done | sed 's/ \([01]\)$/ m\1/' >named.routes
# Together they take fewer than a ring's 1,024 buffers, so a slow moment loses none.
"$FIBLINE" gen traffic --routes named.routes --count 600 --out small.pcap
"$FIBLINE" gen traffic --routes named.routes --count 20 --size 9000 --seed 2 --out jumbo.pcap
mergecap -F pcap -w in.pcap small.pcap jumbo.pcap
"$FIBLINE" replay in.pcap --routes named.routes --out expected >/dev/null

contents() { tshark -r "$1" -x --hexdump noascii --disable-protocol eth 2>/dev/null | sha256sum; }
has_come_back() { [[ $(stat -c %s "$1.pcap") == $(stat -c %s "expected/$1.pcap") ]]; }
has_peers() { (($(grep -c 'is connected to .DPDK' router.log) == 2)); }
has_links() {
    echo 'show port summary all' >&3
    (($(grep ' net_memif ' testpmd.log | tail -2 | grep -c ' up ') == 2))
}

# trial OUR_ROLE ITS_ROLE FLAGS...
trial() {
    local devices=() id testpmd
    for id in 0 1; do
        devices+=(--vdev "net_pcap$id,tx_pcap=m$id.pcap$( ((id)) || echo ,rx_pcap=in.pcap)")
        devices+=(--vdev "net_memif$id,role=$2,id=$id,socket=$work/f.sock,socket-abstract=no")
    done
    rm -f router.log commands
    setpriv --bounding-set -all --inh-caps -all "$FIBLINE" run --standalone "m0=memif:f.sock,id=0,role=$1" \
        "m1=memif:f.sock,id=1,role=$1" "${tables[@]}" --socket control --json --duration 300 "${@:3}" >router.out 2>router.log &
    lab_pids[router]=$!
    TIMEOUT=200 until_true "fibline is ready" grep -q ^ready router.log
    mkfifo commands
    timeout 120 stdbuf -oL dpdk-testpmd --lcores "(0,1)@($(taskset -cp $$ | sed 's/.*: //'))" --no-huge -m 512 --no-pci --no-shconf "${devices[@]}" -- \
        --interactive --no-flush-rx --total-num-mbufs 8192 <commands >testpmd.log 2>&1 &
    testpmd=$!
    exec 3>commands
    until_true "testpmd has connected" has_peers
    until_true "testpmd's links are up" has_links
    # As a client it lends its receive buffers only at its first poll, so it polls once before it sends.
    printf '%s\n' 'set portlist 1,3' start stop 'set portlist 0,1,2,3' start >&3
    for id in 0 1; do
        until_true "the packets have come back" has_come_back m$id
        same "$(contents expected/m$id.pcap)" "$(contents m$id.pcap)" "the packets on m$id"
    done
    echo quit >&3
    exec 3>&-
    wait $testpmd
    until_true "the end is seen" awk '/peer_left/ { n++ } END { exit n != 2 }' router.log
    finish router '.forwarded == 620 and .packets == 620 and .disconnects.peer_left == 2'
    rm -f m0.pcap m1.pcap f.sock
}

trial server client
# testpmd has one queue, so it refuses the second worker's rings at first.
trial client server --engine bpfl --pipeline lockstep --workers 2
same lo "$(ip -o link | cut -d ' ' -f 2 | tr -d :)" "the interfaces that the kernel has"
