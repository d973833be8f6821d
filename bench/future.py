"""How well older tables grow into today's, and at what size each design outgrows each chip."""

import math
from collections.abc import Iterator
from pathlib import Path

from common import FIBLINE, WORK, Word, data, fibline, output, print_table, ris_table, route_lines

OLDER = [
    ("v4", 2010, "tables/ris-as4777-20100701-v4-nexthops.txt.gz"),
    ("v4", 2015, "tables/pch-as3856-20151023-v4-nexthops.txt.gz"),
    ("v6", 2015, "tables/pyasn-ipasn6_20151101.dat.gz"),
]
DESIGNS = ("bpfl", "polp")
DEVICES = ("ecp5-85f", "ep2s180", "vu13p")
# Sizes are tried up to this one. The search ends when its two sides are within a tenth.
MOST_ROUTES = 8_000_000


def grown(table: Path, family: str, routes: int) -> Path:
    path = WORK / "grown.routes"
    size: list[Word] = ["--count", routes, "--family", f"ip{family}"]
    output(FIBLINE, "gen", "routes", "--like", table, *size, "--out", path)
    return path


def on_chip_bits(design: str, table: Path, family: str) -> float:
    model = fibline("model", design, "--routes", table, "--updates", "/dev/null")
    return float(model[f"ip{family}"]["on_chip_bits"])


def growth_rows() -> Iterator[list[str]]:
    for family, year, name in OLDER:
        today = ris_table(family)
        table = grown(data(name), family, len(route_lines(today)))
        pairs = [[on_chip_bits(design, t, family) for t in (table, today)] for design in DESIGNS]
        cells = [f"{a / 1e6:.3g} / {b / 1e6:.3g} = {a / b:.2f}" for a, b in pairs]
        yield [f"IP{family} of {year}", *cells]


def fits(design: str, family: str, device: str, routes: int) -> bool:
    command: list[Word] = ["model", design, "--routes", ris_table(family), "--device", device]
    command += ["--updates", "/dev/null", "--sweep", f"routes={routes}"]
    header, row = (line.split(",") for line in output(FIBLINE, *command).splitlines())
    return row[header.index("chips")] == "1"


def limit(design: str, family: str, device: str) -> str:
    fitting, too_many = 0, 1000
    while fits(design, family, device, too_many):
        if too_many == MOST_ROUTES:
            return f"over {MOST_ROUTES // 1000:,}K"
        fitting, too_many = too_many, min(4 * too_many, MOST_ROUTES)
    while fitting and too_many > 1.1 * fitting:
        tried = math.isqrt(fitting * too_many)
        fitting, too_many = (
            (tried, too_many) if fits(design, family, device, tried) else (fitting, tried)
        )
    return f"{float(f'{fitting / 1000:.2g}'):,.0f}K" if fitting else "under 1K"


def limit_rows() -> Iterator[list[str]]:
    for design in DESIGNS:
        for family in ("v4", "v6"):
            yield [f"{design.upper()}, IP{family}", *(limit(design, family, d) for d in DEVICES)]


if __name__ == "__main__":
    print_table(["Grown to 2026's count", "BPFL: grown / real, Mb", "POLP"], growth_rows())
    print_table(["Most routes on one chip", *(name.upper() for name in DEVICES)], limit_rows())
