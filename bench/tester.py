"""How fast and how evenly `fibline measure` sends. tester.sh runs this."""

import json
import subprocess
import time
from collections.abc import Sequence

import memif_routers
from common import CORE, Ratios, Word, announce, fibline, in_turn, output, print_table
from live import on, sending
from memif import Trial
from memif_traffic import Table

FRAMES = 1_000_000
TO_ITSELF = ["--tx", "a=memif:s.sock", "--rx", "b=memif:s.sock,role=client"]


def to_itself(*flags: Word) -> float:
    result = fibline("measure", *TO_ITSELF, "--cores", CORE, "--duration", 1, *flags)
    assert result["received"] == result["sent"]
    return float(result["offered_per_second"])


def one_worker(table: Table) -> float:
    trial = Trial("fibline", memif_routers.fibline, table, ["smallest"])
    trial.run()
    return trial.rates("smallest")[0]


def frames_at_r() -> int:
    link = json.loads(output(*on("r", "ip", "-s", "-j", "link", "show", "r0")))
    return int(link[0]["stats64"]["rx"]["packets"])


def over_veth(command: Sequence[Word]) -> float:
    """Every sender is timed from outside, with its start, and counted at the far end."""
    before, begun = frames_at_r(), time.perf_counter()
    output("taskset", "-c", CORE, *command)
    seconds = time.perf_counter() - begun
    return (frames_at_r() - before) / seconds


def stamps_at_r(rate: int, count: int) -> list[float]:
    """The times at which the kernel received paced frames."""
    capture = on("r", "tcpdump", "-Z", "root", "-i", "r0", "-B", 65536, "-c", count)
    with subprocess.Popen([*capture, "-w", "sent.pcap", "udp"], stderr=subprocess.PIPE) as tcpdump:
        assert tcpdump.stderr
        tcpdump.stderr.readline()
        output(*sending(count), "--rate", rate)
        tcpdump.wait(10)
    lines = output("tcpdump", "-Z", "root", "-ttnr", "sent.pcap").splitlines()
    return [float(line.split()[0]) for line in lines]


def main() -> None:
    announce()
    paces = {rate: stamps_at_r(rate, rate) for rate in (1000, 100_000, 20_000)}
    ratios = Ratios("tester")
    table = Table("v4")
    rates = in_turn(
        {
            "hosts": lambda: to_itself("--to", "198.18.2.2"),
            "routes": lambda: to_itself("--routes", table.file()),
            "worker": lambda: one_worker(table),
        }
    )
    ratios.add("memif to itself, 256 flows", "one worker", rates["hosts"], rates["worker"])
    ratios.add("memif to itself, 65,536 routes", "one worker", rates["routes"], rates["worker"])

    replay: list[Word] = [
        "tcpreplay",
        "-qtK",
        "--loop",
        FRAMES // 20_000,
        "-i",
        "eth0",
        "sent.pcap",
    ]
    rates = in_turn(
        {
            "measure": lambda: over_veth(sending(FRAMES)),
            "bypass": lambda: over_veth([*sending(FRAMES), "--bypass-qdisc"]),
            "tcpreplay": lambda: over_veth(on("a", *replay)),
        }
    )
    ratios.add("veth", "tcpreplay", rates["measure"], rates["tcpreplay"])
    ratios.add("veth, `--bypass-qdisc`", "tcpreplay", rates["bypass"], rates["tcpreplay"])
    print()
    seen = {rate: (len(stamps) - 1) / (stamps[-1] - stamps[0]) for rate, stamps in paces.items()}
    print_table(
        ["Rate asked for", "By tcpdump's stamps"],
        ([f"{rate:,}", f"{seen[rate] / rate - 1:+.3%}"] for rate in sorted(seen)),
        0,
    )


if __name__ == "__main__":
    main()
