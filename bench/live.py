"""60-byte frames across veth pairs: fibline, l3fwd, the kernel and pnet.

live.sh runs this.
"""

import json
import os
import random
import signal
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import l3fwd
from common import (
    CORE,
    FIBLINE,
    OTHER_CORE,
    PEERS,
    ROUNDS,
    Ratios,
    Word,
    announce,
    output,
    print_table,
    ris_table,
)

FLOOD, RING, DRAINS = 1_500_000, 4000, 25


def on(host: str, *command: Word) -> list[str]:
    return ["nsenter", f"--net=/run/netns/{host}", *map(str, command)]


def sending(count: int) -> list[str]:
    """The command with which a sends one flow to b, flat out."""
    path = ["--tx", "eth0", "--to", "198.18.2.3", "--lladdr", "02:00:00:00:01:01"]
    return on("a", FIBLINE, "measure", *path, "--flows", 1, "--count", count, "--json")


def arrived() -> int:
    """The frames that b has received. The argument is a process there."""
    counters = Path(f"/proc/{sys.argv[1]}/net/dev").read_text()
    return int(counters.partition("eth0:")[2].split()[1])


@contextmanager
def forwarder(name: str) -> Iterator[int | None]:
    """Yields its process id, if it has one."""
    # Starting l3fwd flushes the neighbours.
    output(*on("r", *"ip neighbour replace 198.18.2.3 dev r1 lladdr 02:00:00:00:02:03".split()))
    unpinned = on("r", "taskset", "-c", f"{OTHER_CORE},{CORE}")
    if name == "kernel":
        output(*on("r", "sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"))
        yield None
        output(*on("r", "sh", "-c", "echo 0 > /proc/sys/net/ipv4/ip_forward"))
    elif name == "l3fwd":
        Path("v4.rules").write_text("R198.18.2.0/24 1\n")
        Path("v6.rules").write_text("R2001:db8:2::/64 1\n")
        ports = [f"net_af_packet{n},iface=r{n},framecnt=4096,qdisc_bypass=1" for n in (0, 1)]
        with l3fwd.running(ports, Path("v4.rules"), Path("v6.rules"), unpinned) as (process_id, _):
            yield process_id
    else:
        command: list[Word] = [FIBLINE, "run", "r0", "r1", "--cores", CORE, "--busy-poll"]
        if name == "pnet":
            command = ["taskset", "-c", CORE, PEERS, "pnet", "r0", "r1"]
        quiet = subprocess.DEVNULL
        log = Path(f"{name}.log")
        with (
            log.open("w") as errors,
            subprocess.Popen(
                [*unpinned, *map(str, command)], stdout=quiet, stderr=errors
            ) as process,
        ):
            try:
                while name != "pnet" and "ready" not in log.read_text():
                    if process.poll() is not None:
                        sys.exit(f"{name} ended: {log.read_text()}")
                    time.sleep(0.05)
                time.sleep(0.5)
                yield process.pid
            finally:
                process.send_signal(signal.SIGCONT)
                process.terminate()


def flood() -> tuple[float, float]:
    """Frames a second: offered, and delivered."""
    before = arrived()
    seconds = json.loads(output(*sending(FLOOD)))["seconds"]
    return FLOOD / seconds, (arrived() - before) / seconds


def drain(process_id: int) -> float:
    """Frames a second out of a ring that was filled while the forwarder was stopped."""
    time.sleep(0.05)
    os.kill(process_id, signal.SIGSTOP)
    time.sleep(0.02)
    before = arrived()
    output(*sending(RING))
    time.sleep(0.02)
    begun = time.perf_counter()
    os.kill(process_id, signal.SIGCONT)
    while arrived() < before + RING:
        if time.perf_counter() > begun + 1:
            sys.exit(f"only {arrived() - before} of {RING} frames came out of the ring")
    return RING / (time.perf_counter() - begun)


def route_change() -> float:
    """Seconds from starting `ip route add` to the first frame on the new path."""
    output(*on("r", "ip", "route", "add", "blackhole", "198.18.2.2/31"))
    with subprocess.Popen(sending(FLOOD), stdout=subprocess.DEVNULL) as sender:
        time.sleep(0.3)
        before, begun = arrived(), time.perf_counter()
        output(*on("r", "ip", "route", "add", "198.18.2.3", "dev", "r1"))
        while arrived() == before and sender.poll() is None:
            pass
        seconds = time.perf_counter() - begun
        sender.kill()
    output(*on("r", "ip", "route", "flush", "root", "198.18.2.2/31"))
    return seconds


def tcp() -> float:
    """Bits a second."""
    report = json.loads(output(*on("a", "iperf3", "-J", "-t", 1, "-c", "198.18.2.2")))
    return float(report["end"]["sum_received"]["bits_per_second"])


def with_full_table(shuffler: random.Random) -> dict[tuple[str, str], list[float]]:
    """The table is in the router alone. The traffic still has only the lab's addresses."""
    prefixes = (line.split()[0] for line in ris_table("v4").read_text().splitlines())
    commands = (f"route add {prefix} via 198.18.2.2\n" for prefix in prefixes)
    Path("full.batch").write_text("".join(commands))
    output(*on("r", "ip", "-batch", "full.batch"))
    samples = defaultdict[tuple[str, str], list[float]](list)
    for _ in range(ROUNDS):
        for name in shuffler.sample(["fibline", "kernel"], 2):
            with forwarder(name):
                samples[name, "delivered"].append(flood()[1])
                samples[name, "TCP bits"].append(tcp())
    return samples


def hosts_view() -> tuple[float, float, float]:
    """The mean ping in seconds, TCP bits a second, and the time that a route change takes."""
    pings = output(*on("a", "ping", "-nq", "-c", 200, "-i", 0.002, "198.18.2.2"))
    ping = float(pings.rpartition("=")[2].split("/")[1]) / 1e3
    return ping, tcp(), route_change()


if __name__ == "__main__":
    announce()
    os.sched_setaffinity(0, {OTHER_CORE})
    names = ["fibline", "l3fwd", "kernel", "pnet"]
    samples = defaultdict[tuple[str, str], list[float]](list)
    shuffler = random.Random(1)
    for _ in range(ROUNDS):
        for name in shuffler.sample(names, len(names)):
            with forwarder(name) as process_id:
                results = dict(zip(("offered", "delivered"), flood(), strict=True))
                if process_id and name != "pnet":
                    results["drained"] = max(drain(process_id) for _ in range(DRAINS))
                if name in ("fibline", "kernel"):
                    results.update(zip(("ping", "tcp", "change"), hosts_view(), strict=True))
            for key, result in results.items():
                samples[name, key].append(result)
    ratios = Ratios("live")
    for key, peer in [
        ("delivered", "l3fwd"),
        ("drained", "l3fwd"),
        ("delivered", "kernel"),
        ("delivered", "pnet"),
    ]:
        ratios.add(f"Live, {key}", peer, samples["fibline", key], samples[peer, key])
    full = with_full_table(shuffler)
    for key in ("delivered", "TCP bits"):
        ratios.add(f"Full table, {key}", "kernel", full["fibline", key], full["kernel", key])
    units = {"offered": 1e6, "delivered": 1e6, "ping": 1e-6, "tcp": 1e9, "change": 1e-3}
    print()
    print_table(
        [
            "Forwarder",
            "Offered, Mpps",
            "Delivered, Mpps",
            "Ping, µs",
            "TCP, Gbit/s",
            "Route change, ms",
        ],
        (
            [name]
            + [
                f"{statistics.median(samples[name, key]) / unit:.3g}" if samples[name, key] else ""
                for key, unit in units.items()
            ]
            for name in names
        ),
    )
