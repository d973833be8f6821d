"""Tables and updates of shapes that the Internet's do not have."""

import json
import os
import random
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from common import CORE, FIBLINE, WORK, announce, output, print_table, ris_table
from updates import update_rate

ENGINES = ["native", "bpfl", "polp", "cam"]


def host_routes(family: str, count: int, seed: int) -> list[str]:
    """Random /32s in a /8, or random /128s in 2,048 /64s under one /32."""
    chance = random.Random(seed)
    if family == "v4":
        numbers = chance.sample(range(1 << 24), count)
        return [f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}/32" for n in numbers]
    hosts = [
        [chance.randrange(2048), *(chance.getrandbits(16) for _ in range(4))] for _ in range(count)
    ]
    return ["2001:db8:0:" + ":".join(f"{group:x}" for group in host) + "/128" for host in hosts]


def written(name: str, lines: list[str]) -> Path:
    path = WORK / name
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def peak_megabytes(table: Path, engine: str) -> float:
    command = [str(FIBLINE), "lookup", "--routes", str(table), "--engine", engine, "::1"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit(f"{engine} could not build {table}")
    return usage.ru_maxrss / 1000


def rates(table: Path, updates: Path) -> list[str]:
    return [f"{update_rate(table, updates, '--engine', engine):,.0f}" for engine in ENGINES]


def lookup_rate(routes: int) -> float:
    """Of `native`, on a generated IPv4 table."""
    table = WORK / "generated.routes"
    output(FIBLINE, "gen", "routes", "--family", "ipv4", "--count", routes, "--out", table)
    timed = json.loads(output(FIBLINE, "bench", "lookup", "--routes", table, "--json"))
    table.unlink()
    return float(timed["best_lookups_per_second"])


def rows() -> Iterator[list[str]]:
    for family, length in [("v4", 32), ("v6", 128)]:
        prefixes = host_routes(family, 100_000, 1)
        table = written("hosts.routes", [f"{prefix} {n % 64}" for n, prefix in enumerate(prefixes)])
        peaks = [f"{peak_megabytes(table, engine):.0f}" for engine in ENGINES]
        yield [f"Building 100,000 /{length}s, peak MB", *peaks]
        pairs = zip(prefixes, host_routes(family, 10_000, 2), strict=False)
        moves = [line for old, new in pairs for line in (f"W {old}", f"A {new} 1")]
        yield ["Updates a second on them", *rates(table, written("hosts.updates", moves))]
    flaps = written("default.updates", ["A 0.0.0.0/0 1", "W 0.0.0.0/0"] * 5000)
    yield ["Changes of the default route a second, RIS IPv4", *rates(ris_table("v4"), flaps)]
    for routes in (1_000_000, 10_000_000):
        rate = f"{lookup_rate(routes) / 1e6:.0f}"
        yield [f"Million lookups a second, {routes:,} IPv4 routes", rate, "", "", ""]


if __name__ == "__main__":
    announce()
    os.sched_setaffinity(0, {CORE})
    print_table(["Work", *ENGINES], rows())
