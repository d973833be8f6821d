"""Runs the l3fwd that bench/run built, and reads its port counters over DPDK's telemetry."""

import json
import re
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from common import CORE, WORK, Word, await_start

EXAMPLE = Path("/usr/share/dpdk/examples/l3fwd")
HEAP_MEGABYTES = 2000
# DPDK touches a little of its heap before l3fwd_pages.c can advise the kernel.
LEAST_HUGE_SHARE = 0.9


def example_rules() -> dict[str, Path]:
    """l3fwd wants rules for both families, even if only one is measured."""
    return {family: EXAMPLE / f"lpm_default_{family}.cfg" for family in ("v4", "v6")}


def rules(table: Path, port: int | None) -> Path:
    """A next hop is a port to l3fwd, so a table with other next hops needs one `port` for all."""
    path = table.with_suffix(".l3fwd")
    routes = (line.split() for line in table.read_text().splitlines())
    path.write_text("".join(f"R{p} {hop if port is None else port}\n" for p, hop in routes))
    return path


def require_huge_pages(process_id: int) -> None:
    """The kernel may ignore advice without a word, which would flatter fibline."""
    smaps = Path(f"/proc/{process_id}/smaps").read_text()
    advised = [m for m in re.split(r"\n(?=[0-9a-f]+-)", smaps) if re.search(r"VmFlags:.* hg", m)]
    resident, huge = (
        sum(int(size) for size in re.findall(rf"^{key}: +(\d+)", "\n".join(advised), re.MULTILINE))
        for key in ("Rss", "AnonHugePages")
    )
    if huge <= LEAST_HUGE_SHARE * resident:
        sys.exit(
            f"only {huge} of the {resident} kB in l3fwd's heap are huge pages; "
            "see /sys/kernel/mm/transparent_hugepage/enabled"
        )


def is_server(device: str) -> bool:
    return device.startswith(("net_memif", "net_vhost"))


@contextmanager
def running(
    devices: Sequence[str], ipv4: Path, ipv6: Path, prefix: Sequence[str] = ()
) -> Iterator[tuple[int, Callable[[], int]]]:
    """Forwards from the first device to the others.

    Yields its process id, and a counter of the packets that the second device has sent.
    """
    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/log", "w") as log:
        command: list[Word] = [
            *prefix,
            "stdbuf",
            "-oL",
            WORK / "l3fwd",
            "-l",
            CORE,
            "--no-huge",
            "-m",
            HEAP_MEGABYTES,
        ]
        command += ["--no-pci", "--force-max-simd-bitwidth=512", *(f"--vdev={d}" for d in devices)]
        # memif refuses a ring, and vhost sends nothing, without a queue. Only the first is polled.
        receivers = [n for n, device in enumerate(devices) if n == 0 or is_server(device)]
        queues = ",".join(f"({port},0,{CORE})" for port in receivers)
        command += ["--", "-p", f"{(1 << len(devices)) - 1:x}", "--config", queues]
        command += ["--lookup=fib", "--parse-ptype"]
        command += [f"--rule_ipv4={ipv4}", f"--rule_ipv6={ipv6}"]
        environment = {"PATH": "/usr/bin:/bin", "RUNTIME_DIRECTORY": folder}
        words = [str(word) for word in command]
        with subprocess.Popen(words, stdout=log, stderr=log, env=environment) as process:
            try:
                said = Path(log.name)
                await_start(process, said, lambda: "entering main loop" in said.read_text())
                require_huge_pages(process.pid)
                with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as telemetry:
                    telemetry.connect(f"{folder}/dpdk/rte/dpdk_telemetry.v2")
                    telemetry.recv(1 << 16)

                    def sent() -> int:
                        telemetry.send(b"/ethdev/stats,1")
                        return int(json.loads(telemetry.recv(1 << 16))["/ethdev/stats"]["opackets"])

                    yield process.pid, sent
            finally:
                process.kill()
