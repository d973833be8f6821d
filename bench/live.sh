#!/usr/bin/env bash
# The lab for live.py. Nobody has 198.18.2.3: frames for it end at b's interface, which counts them.
# shellcheck source=scripts/lab.sh
source "$(dirname "$0")/../scripts/lab.sh"
need ping:iputils-ping iperf3 python3 taskset:util-linux
two_hosts_and_a_router
for host in a b r; do set_sysctl $host ipv6/conf/all/disable_ipv6 1; done
start b timeout 900 iperf3 --server >/dev/null 2>&1
python3 -B "$lab_root/bench/live.py" $!
