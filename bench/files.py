"""Ten million smallest frames from one memory-backed file to another, beside cp."""

import tempfile
import time
from functools import partial
from pathlib import Path

from common import FIBLINE, Ratios, Word, announce, fibline, in_turn, output, ris_table

PACKETS = 10_000_000


def timed(target: Path, *command: Word) -> float:
    """The best of three runs, since single runs of cp vary twofold."""
    seconds = []
    for _ in range(3):
        begun = time.perf_counter()
        output(*command)
        seconds.append(time.perf_counter() - begun)
        target.unlink()
    return PACKETS / min(seconds)


if __name__ == "__main__":
    announce()
    ratios = Ratios("files")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        # The whole command is timed, so a small table keeps its loading out of the figure.
        table = Path(folder) / "routes"
        table.write_text("0.0.0.0/1 a\n128.0.0.0/1 b\n")
        for kind in ("pcap", "pcapng"):
            source, target = (Path(folder) / f"{name}.{kind}" for name in ("in", "out"))
            size: list[Word] = ["--count", PACKETS, "--destinations", 65536]
            output(FIBLINE, "gen", "traffic", "--routes", ris_table("v4"), *size, "--out", source)
            replay: list[Word] = ["replay", source, "--routes", table, "--out", target]
            if fibline(*replay)["forwarded"] != PACKETS:
                raise SystemExit("not every packet was forwarded")
            target.unlink()
            rates = in_turn(
                {
                    "ours": partial(timed, target, FIBLINE, *replay),
                    "cp": partial(timed, target, "cp", source, target),
                }
            )
            ratios.add(f"File to file, {kind}", "cp", rates["ours"], rates["cp"])
            source.unlink()
