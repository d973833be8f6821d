#!/usr/bin/env bash
# The lab for tester.py. Nobody has 198.18.2.3, and r does not forward: the frames end there.
# shellcheck source=scripts/lab.sh
source "$(dirname "$0")/../scripts/lab.sh"
need tcpreplay tcpdump python3 taskset:util-linux
two_hosts_and_a_router
python3 -B "$lab_root/bench/tester.py"
