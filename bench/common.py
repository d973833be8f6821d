"""What the benchmarks share: where things are, running fibline, and printing tables."""

import gzip
import json
import os
import random
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
FIBLINE = ROOT / "target/release/fibline"
WORK = ROOT / "target/bench"
CORE = max(os.sched_getaffinity(0))
KEYS = 1 << 21
NEXT_HOPS = 256

Word = str | int | float | Path


def data(name: str) -> Path:
    folder = os.environ.get("FIBLINE_TEST_DATA")
    if not folder:
        sys.exit("set FIBLINE_TEST_DATA to the folder of public data (docs/testing.md)")
    return Path(folder) / name


def output(*command: Word) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
    if done.returncode != 0:
        sys.exit(f"{command[0]} failed: {done.stderr}")
    return done.stdout


def fibline(*arguments: Word) -> Any:
    return json.loads(output(FIBLINE, *arguments, "--json"))


def ris_table(family: str) -> Path:
    """The RIS table of `v4` or `v6`, with seeded random next hops."""
    path = WORK / f"ris-{family}.routes"
    if not path.exists():
        hops = random.Random(1)
        with gzip.open(data(f"tables/ris-as3333-20260511-{family}.txt.gz"), "rt") as prefixes:
            lines = [f"{prefix.strip()} {hops.randrange(NEXT_HOPS)}\n" for prefix in prefixes]
        path.write_text("".join(lines))
    return path


def keys(table: Path, pattern: str) -> Path:
    path = table.with_suffix(f".{pattern}")
    if not path.exists():
        command = ["gen", "keys", "--pattern", pattern]
        output(FIBLINE, *command, "--routes", table, "--count", KEYS, "--out", path)
    return path


def cpu_name() -> str:
    fields = dict(line.partition(":")[::2] for line in output("lscpu").splitlines())
    name, family, cache = (
        fields.get(key, "?").strip() for key in ("Model name", "CPU family", "L3 cache")
    )
    return f"{name}, family {family}, L3 {cache}"


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> None:
    """Prints Markdown, a row as soon as it is known."""
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * text_columns + "--:|" * (len(header) - text_columns))
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()
