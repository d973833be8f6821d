"""Lookups a second on one core: each engine and DPDK's tables, in turn."""

import json
import statistics
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from common import (
    CORE,
    OTHER_CORE,
    PAPER_ENGINES,
    PEERS,
    ROOT,
    SIMD,
    WORK,
    Ratios,
    Word,
    announce,
    digest,
    fibline,
    in_turn,
    keys,
    newip_table,
    output,
    pch_table,
    print_table,
    ris_table,
)

table_bytes: dict[Path, int] = {}
peer_bytes: dict[Path, int] = {}


def ours(table: Path, addresses: Path, engine: str, *options: Word) -> float:
    setup: list[Word] = ["--cores", CORE, "--duration", 1, "--engine", engine, *SIMD, *options]
    report = fibline("bench", "lookup", "--routes", table, "--keys", addresses, *setup)
    if engine == "native":
        table_bytes[table] = report["table_bytes"]
    return float(report["best_lookups_per_second"])


def origins(table: Path) -> float:
    """The example's map, which has a value of its own for every prefix."""
    example = ROOT / "target/release/examples/origins"
    return float(output("taskset", "-c", CORE, example, table).split()[-1])


def dpdk(table: Path, addresses: Path, expected: int) -> float:
    peer = json.loads(output(WORK / "peer_fib", CORE, table, addresses))
    if peer["digest"] != expected:
        sys.exit(f"fibline and DPDK disagree on {addresses}")
    peer_bytes[table] = peer["table_bytes"]
    return float(peer["best_lookups_per_second"])


def measure(
    table: Path, pattern: str, more: dict[str, Callable[[], float]]
) -> dict[str, list[float]]:
    addresses = keys(table, pattern)
    peer = partial(dpdk, table, addresses, digest(table, addresses))
    return in_turn({"peer": peer, "native": partial(ours, table, addresses, "native"), **more})


def lockstep(ratios: Ratios, work: str, inline: Callable[..., float]) -> None:
    one = partial(inline, "--pipeline", "lockstep")
    two = partial(one, "--stage-cores", f"{CORE},{OTHER_CORE}")
    rates = in_turn({"one": one, "inline": inline, "two": two})
    ratios.add(f"{work} lockstep", "inline", rates["one"], rates["inline"])
    ratios.add(f"{work} lockstep, two cores", "inline", rates["two"], rates["inline"])


def every_engine(ratios: Ratios, family: str, peer: str) -> None:
    table = ris_table(family)
    addresses = keys(table, "routed")
    expected = digest(table, addresses)
    trials = {engine: partial(ours, table, addresses, engine) for engine in PAPER_ENGINES}
    for engine in trials:
        if digest(table, addresses, "--engine", engine) != expected:
            sys.exit(f"{engine} and native disagree")
    more: dict[str, Callable[[], float]] = {
        "library": partial(ours, table, addresses, "native", "--library"),
    }
    if family == "v4":
        more["map"] = partial(origins, table)
    else:
        newip = newip_table()
        more["newip"] = partial(ours, newip, keys(newip, "routed"), "native")
    rates = measure(table, "routed", {**more, **trials})
    ratios.add(f"native, IP{family} routed", peer, rates["native"], rates["peer"])
    ratios.add(f"`Fib::lookup_ip{family}`", "native", rates["library"], rates["native"])
    if family == "v4":
        ratios.add("`PrefixMap::lookup_ipv4`", "native", rates["map"], rates["native"])
    else:
        ratios.add("native, New IP routed", peer, rates["newip"], rates["peer"])
    for engine in PAPER_ENGINES:
        ratios.add(f"{engine}, IP{family} routed", peer, rates[engine], rates["peer"])
    for engine, inline in trials.items():
        lockstep(ratios, f"{engine}, IP{family}", inline)


def with_default_route(table: Path) -> Path:
    path = table.with_name(f"{table.stem}-default.routes")
    path.write_text("0.0.0.0/0 0\n" + table.read_text())
    return path


def megabytes(size: int | None) -> str:
    return "" if size is None else f"{size / 1e6:.1f}"


def limit(size: int) -> str:
    rates = [float(output("taskset", "-c", CORE, PEERS, "limit", size)) for _ in range(3)]
    return f"{statistics.median(rates) / 1e6:.0f}"


if __name__ == "__main__":
    announce()
    ratios = Ratios("lookup")
    every_engine(ratios, "v4", "rte_fib")
    every_engine(ratios, "v6", "rte_fib6")
    for name, table, pattern in [
        ("IPv4", ris_table("v4"), "uniform"),
        ("IPv4", ris_table("v4"), "skewed"),
        ("IPv4 with a default route", with_default_route(ris_table("v4")), "routed"),
        ("PCH", pch_table(), "uniform"),
        ("PCH", pch_table(), "routed"),
        ("IPv6", ris_table("v6"), "skewed"),
    ]:
        rates, peer = measure(table, pattern, {}), "rte_fib6" if name == "IPv6" else "rte_fib"
        ratios.add(f"native, {name} {pattern}", peer, rates["native"], rates["peer"])
    print()
    print_table(
        ["Table", "Memory of native, MB", "Of DPDK, MB", "One prefetched read a key, M/s"],
        (
            [path.stem, megabytes(size), megabytes(peer_bytes.get(path)), limit(size)]
            for path, size in table_bytes.items()
        ),
    )
