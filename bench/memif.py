"""Smallest frames to 65,536 routed destinations, in by one memif and out by two, beside l3fwd."""

import json
import statistics
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path

import l3fwd
from common import (
    CORE,
    FIBLINE,
    OTHER_CORE,
    WORK,
    Ratios,
    Word,
    announce,
    in_turn,
    output,
    print_table,
    ris_table,
)

FRAMES, SECONDS = 65536, 1
PORTS, OUTPUTS = (0, 1, 2), (1, 2)
# fibline ends by itself after this long, should the benchmark die without ending it.
LIFE_SECONDS = 120


@dataclass(frozen=True)
class Work:
    family: str
    table: Path
    capture: Path
    answers: Path


def destinations(capture: Path) -> Iterator[IPv4Address | IPv6Address]:
    with capture.open("rb") as file:
        file.seek(24)
        while record := file.read(16):
            packet = file.read(struct.unpack("=4I", record)[2])[14:]
            yield ip_address(packet[16:20] if packet[0] >> 4 == 4 else packet[24:40])


def prepare(family: str) -> Work:
    """The RIS table spread over the outputs, frames for it, and the output that each must take."""
    table = WORK / f"memif-{family}.routes"
    work = Work(family, table, table.with_suffix(".pcap"), table.with_suffix(".answers"))
    routes = (line.split() for line in ris_table(family).read_text().splitlines())
    table.write_text("".join(f"{p} {OUTPUTS[int(hop) % len(OUTPUTS)]}\n" for p, hop in routes))
    # l3fwd sends a miss back where it came from, and only fibline drops martians. These frames
    # have neither, or the generator's checked pass would fail.
    output(FIBLINE, "gen", "traffic", "--routes", table, "--count", FRAMES, "--out", work.capture)
    addresses = "".join(f"{address}\n" for address in destinations(work.capture))
    lookup = [str(FIBLINE), "lookup", "--engine", "reference", "--routes", str(table)]
    lines = subprocess.check_output(lookup, input=addresses, text=True).splitlines()
    work.answers.write_text("".join(line.split("\t")[1] + "\n" for line in lines))
    return work


@contextmanager
def ours(work: Work, socket: Path) -> Iterator[None]:
    command: list[Word] = [FIBLINE, "run", "--standalone"]
    command += [f"m{port}=memif:{socket},id={port}" for port in PORTS]
    command += ["--routes", work.table, "--cores", CORE, "--busy-poll"]
    command += ["--socket", socket.with_name("control"), "--json", "--duration", LIFE_SECONDS]
    words = [str(word) for word in command]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            assert run.stderr
            said = ""
            while not (line := run.stderr.readline()).startswith("ready"):
                if not line:
                    sys.exit(f"fibline did not start: {said}")
                said += line
            yield
        finally:
            run.terminate()
            run.communicate()


@contextmanager
def dpdk(work: Work, socket: Path) -> Iterator[None]:
    devices = [f"net_memif{n},role=server,id={n},socket={socket},socket-abstract=no" for n in PORTS]
    rules = l3fwd.example_rules() | {work.family: l3fwd.rules(work.table, port=None)}
    with l3fwd.running(devices, rules["v4"], rules["v6"]):
        yield


def generate(mode: str, work: Work, *arguments: Word) -> dict[str, float]:
    command: list[Word] = ["taskset", "-c", OTHER_CORE, WORK / "memif_load", mode]
    report: dict[str, float] = json.loads(output(*command, work.capture, SECONDS, *arguments))
    return report


def ceiling(work: Work) -> float:
    return generate("ceiling", work, CORE)["rate"]


@dataclass
class Trials:
    """One forwarder's rounds, kept for the evidence that the generator was not the limit."""

    work: Work
    forwarder: Callable[[Work, Path], AbstractContextManager[None]]
    reports: list[dict[str, float]] = field(default_factory=list)

    def run(self) -> float:
        with tempfile.TemporaryDirectory() as folder:
            socket = Path(folder) / "memif"
            with self.forwarder(self.work, socket):
                self.reports.append(generate("forward", self.work, socket, self.work.answers))
        return self.reports[-1]["rate"]

    def evidence(self) -> list[str]:
        rate, full, empty = (
            statistics.median(report[key] for report in self.reports)
            for key in ("rate", "full", "empty")
        )
        lost, sent = (sum(report[key] for report in self.reports) for key in ("lost", "sent"))
        return [f"{rate / 1e6:.4g}", f"{full:.1%}", f"{empty:.2%}", f"{lost:,} of {sent:,}"]


def main() -> None:
    if CORE == OTHER_CORE:
        sys.exit("the generator needs a core of its own")
    announce()
    ratios = Ratios("memif")
    evidence = []
    for family in ("v4", "v6"):
        work = prepare(family)
        forwarders = {"fibline": Trials(work, ours), "l3fwd": Trials(work, dpdk)}
        runs = {name: trials.run for name, trials in forwarders.items()}
        rates = in_turn({**runs, "ceiling": partial(ceiling, work)})
        title = f"memif --standalone, IP{family}"
        ratios.add(title, "l3fwd", rates["fibline"], rates["l3fwd"])
        most = f"{statistics.median(rates['ceiling']) / 1e6:.4g}"
        evidence += [[title, name, *trials.evidence(), most] for name, trials in forwarders.items()]
    print()
    header = ["Work", "Forwarder", "Mpps", "Polls with the input full", "With it empty"]
    print_table([*header, "Frames lost", "Generator's ceiling, Mpps"], evidence, 2)


if __name__ == "__main__":
    main()
