# What the tests under Debian's kernel share. tests/cli/guest.rs runs them through scripts/guest.sh.
#
# Emulation is slow and uneven, so these tests wait for long and never judge speed. Each runs its
# probes through the kernel alone too, which shows that what it expects of fibline is right.
# shellcheck shell=bash
if [[ -z ${FIBLINE_GUEST-} ]]; then
    echo "error: this test loads modules and changes the system, so run it through scripts/guest.sh" >&2
    exit 1
fi
guest_tests=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=tests/lab/checks.sh
source "$guest_tests/../lab/checks.sh"
export TIMEOUT=60

# The addresses of host b in the usual lab.
# shellcheck disable=SC2034 # The tests use it.
b=(198.18.2.2 2001:db8:2::2)

# probe KIND[,KIND...] FROM TO ADDRESS...: see probes.py
probe() {
    PYTHONPATH=$lab_tests python3 -B -S "$guest_tests/probes.py" "$@"
}

forwarded() {
    stats | jq -e .forwarded
}

# by_fibline COMMAND...: it must succeed each time. It is repeated until fibline has forwarded some
# of its packets, since the kernel has them while neighbours are unknown or the host stalls the guest.
by_fibline() {
    local before after deadline=$((SECONDS + TIMEOUT))
    before=$(forwarded)
    while true; do
        "$@"
        after=$(forwarded)
        ((after == before)) || return 0
        ((SECONDS < deadline)) || fail "fibline forwarded nothing of '$*': $(stats)"
    done
}

# by_kernel COMMAND...: it must succeed, with none of its packets forwarded by fibline
by_kernel() {
    local before after
    before=$(forwarded)
    "$@"
    after=$(forwarded)
    same "$before" "$after" "fibline's count of packets after '$*'"
}
