"""Replay of smallest frames to 65,536 routed destinations, beside l3fwd."""

import json
import statistics
import time
from functools import partial
from pathlib import Path

import l3fwd
from common import (
    CORE,
    FIBLINE,
    OTHER_CORE,
    Ratios,
    Word,
    announce,
    in_turn,
    newip_table,
    output,
    ris_table,
)
from updates import streams


def rate(capture: Path, table: Path, *options: Word) -> float:
    command: list[Word] = ["replay", capture, "--routes", table, "--duration", 1, "--json"]
    report = json.loads(output(FIBLINE, *command, *options))
    return float(report["forwarded"] / report["seconds"])


def mixed(ratios: Ratios) -> None:
    """Equal shares of the three families in each burst, beside each family alone in that table."""
    first, *others = ris_table("v4"), ris_table("v6"), newip_table()
    more: list[Word] = [word for table in others for word in ("--routes", table)]
    trials = {}
    for families in ("ipv4", "ipv6", "newip", "ipv4,ipv6,newip"):
        capture = first.with_name(f"{families}.pcap")
        size: list[Word] = ["--count", 65536, "--family", families, "--out", capture]
        output(FIBLINE, "gen", "traffic", "--routes", first, *more, *size)
        trials[families] = partial(rate, capture, first, *more, "--cores", CORE)
    *alone, together = in_turn(trials).values()
    predicted = [statistics.harmonic_mean(rates) for rates in zip(*alone, strict=True)]
    ratios.add("Replay, three families mixed", "each alone", together, predicted)


def dpdk(capture: Path, ipv4: Path, ipv6: Path) -> float:
    devices = [f"net_pcap0,rx_pcap={capture},infinite_rx=1", "net_null0"]
    with l3fwd.running(devices, ipv4, ipv6) as (_, sent):
        time.sleep(0.3)
        before, begun = sent(), time.perf_counter()
        time.sleep(1)
        return (sent() - before) / (time.perf_counter() - begun)


if __name__ == "__main__":
    announce()
    ratios = Ratios("replay")
    for family in ("v4", "v6"):
        table = ris_table(family)
        capture = table.with_suffix(".pcap")
        output(FIBLINE, "gen", "traffic", "--routes", table, "--count", 65536, "--out", capture)
        rules = l3fwd.example_rules() | {family: l3fwd.rules(table, port=1)}
        replay = partial(rate, capture, table)
        churn: list[Word] = ["--updates", streams(family)[0], "--update-rate", 10_000]
        rates = in_turn(
            {
                "peer": partial(dpdk, capture, rules["v4"], rules["v6"]),
                "one": partial(replay, "--cores", CORE),
                "two": partial(replay, "--cores", f"{OTHER_CORE},{CORE}", "--workers", 2),
                "churn": partial(replay, "--cores", CORE, *churn),
            }
        )
        work = f"Replay, IP{family}"
        ratios.add(work, "l3fwd", rates["one"], rates["peer"])
        ratios.add(f"{work}, two workers", "one worker", rates["two"], rates["one"])
        ratios.add(f"{work}, 10,000 updates/s", "no updates", rates["churn"], rates["one"])
    mixed(ratios)
