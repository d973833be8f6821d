#!/usr/bin/env bash
# Runs several tests in one boot, and goes on after a failure so that one boot shows them all.
#
# usage: scripts/guest.sh tests/guest/run.sh NAME...
set -euo pipefail
(($# > 0)) || { echo "usage: $0 NAME..." >&2; exit 2; }

status=0
for name in "$@"; do
    SECONDS=0
    if "$(dirname "$0")/$name.sh" 2>&1; then
        echo "$name: passed in $SECONDS s"
    else
        echo "$name: FAILED after $SECONDS s"
        status=1
    fi
done
exit $status
