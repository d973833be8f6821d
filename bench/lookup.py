"""Lookups a second on one core: fibline's `native` and DPDK's tables, in turn."""

import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from common import CORE, FIBLINE, WORK, cpu_name, fibline, keys, output, print_table, ris_table

ROUNDS = 7
CASES = [("v4", "uniform"), ("v4", "routed"), ("v4", "skewed"), ("v6", "routed"), ("v6", "skewed")]


def digest(table: Path, addresses: Path) -> int:
    """Our answers, summed as peer_fib.c sums its own."""
    with addresses.open() as source:
        command = [str(FIBLINE), "lookup", "--routes", str(table)]
        lines = subprocess.check_output(command, stdin=source, text=True).splitlines()
    hops = (line.split("\t")[1] for line in lines)
    return sum(0 if hop == "-" else (int(hop) + 1) * n for n, hop in enumerate(hops, 1)) % 2**64


def rows() -> Iterator[list[str]]:
    for family, pattern in CASES:
        table = ris_table(family)
        addresses = keys(table, pattern)
        expected = digest(table, addresses)
        ours, theirs = [], []
        for _ in range(ROUNDS):
            peer = json.loads(output(WORK / "peer_fib", CORE, table, addresses))
            if peer["digest"] != expected:
                sys.exit(f"fibline and DPDK disagree on {addresses}")
            options = ["--cores", str(CORE), "--duration", "0.5"]
            report = fibline("bench", "lookup", "--routes", table, "--keys", addresses, *options)
            theirs.append(peer["best_lookups_per_second"])
            ours.append(report["best_lookups_per_second"])
        ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
        yield [
            f"IP{family}, {pattern}",
            report["simd"],
            f"{report['table_bytes'] / 1e6:.1f} MB",
            f"{statistics.median(ours) / 1e6:.0f} M/s",
            f"{statistics.median(theirs) / 1e6:.0f} M/s",
            f"{statistics.median(ratios):.1f}x ({min(ratios):.1f} to {max(ratios):.1f})",
        ]


if __name__ == "__main__":
    print(f"{cpu_name()}; median of {ROUNDS} rounds\n")
    print_table(["Keys", "Vector path", "Memory", "native", "DPDK", "Ratio (range)"], rows(), 2)
