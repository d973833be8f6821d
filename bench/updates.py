"""A real day of RIS updates through `native` and through DPDK's tables."""

import gzip
import json
import random
import sys
from functools import partial
from pathlib import Path

from common import (
    CORE,
    FIBLINE,
    NEXT_HOPS,
    WORK,
    Ratios,
    Word,
    announce,
    data,
    digest,
    in_turn,
    keys,
    output,
    ris_table,
)


def streams(family: str) -> tuple[Path, Path]:
    """The day's updates with seeded next hops, in our syntax and in peer_fib's."""
    hops = random.Random(2)
    with gzip.open(data(f"tables/ris-as3333-20260511-{family}-updates.txt.gz"), "rt") as lines:
        updates = [
            (line.split()[1], hops.randrange(NEXT_HOPS) if line[0] == "A" else -1) for line in lines
        ]
    path, peer_path = WORK / f"{family}.updates", WORK / f"{family}.peer-updates"
    path.write_text("".join(f"W {p}\n" if hop < 0 else f"A {p} {hop}\n" for p, hop in updates))
    peer_path.write_text("".join(f"{prefix} {hop}\n" for prefix, hop in updates))
    return path, peer_path


def update_rate(table: Path, updates: Path, *options: Word) -> float:
    command: list[Word] = ["bench", "update", "--routes", table, "--updates", updates, "--json"]
    command += options
    return float(json.loads(output("taskset", "-c", CORE, FIBLINE, *command))["updates_per_second"])


def dpdk(table: Path, updates: Path, expected: int) -> float:
    peer = json.loads(output(WORK / "peer_fib", CORE, table, keys(table, "routed"), updates))
    if peer["digest"] != expected:
        sys.exit(f"fibline and DPDK disagree after {updates}")
    return float(peer["updates_per_second"])


if __name__ == "__main__":
    announce()
    ratios = Ratios("updates")
    for family, peer in [("v4", "rte_fib"), ("v6", "rte_fib6")]:
        table, (updates, peer_updates) = ris_table(family), streams(family)
        expected = digest(table, keys(table, "routed"), "--updates", updates)
        rates = in_turn(
            {
                "ours": partial(update_rate, table, updates, "--both-copies"),
                "peer": partial(dpdk, table, peer_updates, expected),
            }
        )
        ratios.add(f"Updates, IP{family}", peer, rates["ours"], rates["peer"])
