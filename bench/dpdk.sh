#!/usr/bin/env bash
# The lab for dpdk.py. Each router's namespace has nothing but its twins.
# shellcheck source=scripts/lab.sh
source "$(dirname "$0")/../scripts/lab.sh"
need python3 taskset:util-linux
python3 -B "$lab_root/bench/dpdk.py"
