"""Replay rate and latency of each engine, on smallest frames to 65,536 routed destinations."""

import statistics
from collections.abc import Iterator

from common import CORE, FIBLINE, cpu_name, fibline, output, print_table, ris_table

ROUNDS = 5
SETUPS = [("native", "inline"), ("bpfl", "inline"), ("bpfl", "lockstep")]


def rows() -> Iterator[list[str]]:
    for family in ("v4", "v6"):
        table = ris_table(family)
        capture = table.with_suffix(".pcap")
        output(FIBLINE, "gen", "traffic", "--routes", table, "--count", 65536, "--out", capture)
        replay = ["replay", str(capture), "--routes", str(table), "--duration", "1"]
        rounds = [
            [
                fibline(*replay, "--cores", CORE, "--engine", engine, "--pipeline", pipeline)
                for engine, pipeline in SETUPS
            ]
            for _ in range(ROUNDS)
        ]
        for setup, reports in zip(SETUPS, zip(*rounds, strict=True), strict=True):
            rate = statistics.median(report["packets_per_second"] for report in reports)
            latency = [
                statistics.median(report["latency_ns"][key] for report in reports)
                for key in ("p50", "p99")
            ]
            yield [
                f"IP{family}",
                ", ".join(setup),
                f"{rate / 1e6:.1f} Mpps",
                *(f"{n / 1e3:.1f} µs" for n in latency),
            ]


if __name__ == "__main__":
    print(f"{cpu_name()}; median of {ROUNDS} rounds\n")
    print_table(["Family", "Engine", "Rate", "p50", "p99"], rows(), 2)
