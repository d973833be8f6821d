"""The pictures in docs/. Run alone, it draws the ratios that the benchmarks last measured."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
from common import ROOT, WORK


@contextmanager
def picture(name: str, columns: int, size: tuple[float, float]) -> Iterator[Any]:
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": name, "font.size": 9})
    figure, axes = plt.subplots(1, columns, figsize=size, layout="constrained")
    yield axes
    figure.savefig(ROOT / f"docs/{name}.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    rows = [row for path in sorted(WORK.glob("*.ratios")) for row in json.loads(path.read_text())]
    peers = ("rte_fib", "rte_fib6", "l3fwd")
    rows = [row for row in rows if row[2] and row[0].endswith(peers)]
    names, ratios, targets = zip(*sorted(rows, key=lambda row: row[1]), strict=True)
    with picture("performance", 1, (8, 0.9 + 0.22 * len(rows))) as axes:
        bars = axes.barh(names, ratios, color="#3b7dd8", label="measured", log=True)
        axes.bar_label(bars, fmt="%.2g", padding=3)
        axes.plot(targets, names, "|", color="#d8572a", markersize=12, mew=2, label="target")
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set_xlabel("fibline's rate over DPDK's, on one core")
        axes.legend(loc="lower right")
