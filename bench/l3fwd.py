"""Runs the l3fwd that bench/run built, and reads its port counters over DPDK's telemetry."""

import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from common import CORE, WORK, Word


def rules(table: Path) -> Path:
    """l3fwd has a queue for each port, so every route gets port 1."""
    path = table.with_suffix(".l3fwd")
    path.write_text("".join(f"R{line.split()[0]} 1\n" for line in table.read_text().splitlines()))
    return path


@contextmanager
def running(
    devices: Sequence[str], ipv4: Path, ipv6: Path, prefix: Sequence[str] = ()
) -> Iterator[tuple[int, Callable[[], int]]]:
    """Forwards from the first device to the second. Yields its process id and a packet counter."""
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
            2000,
        ]
        command += ["--no-pci", "--force-max-simd-bitwidth=512", *(f"--vdev={d}" for d in devices)]
        command += ["--", "-p", 3, "--config", f"(0,0,{CORE})", "--lookup=fib", "--parse-ptype"]
        command += [f"--rule_ipv4={ipv4}", f"--rule_ipv6={ipv6}"]
        environment = {"PATH": "/usr/bin:/bin", "RUNTIME_DIRECTORY": folder}
        words = [str(word) for word in command]
        with subprocess.Popen(words, stdout=log, stderr=log, env=environment) as process:
            try:
                deadline = time.monotonic() + 120
                while "entering main loop" not in (said := Path(log.name).read_text()):
                    if process.poll() is not None or time.monotonic() > deadline:
                        sys.exit(f"l3fwd did not start: {said[-2000:]}")
                    time.sleep(0.2)
                with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as telemetry:
                    telemetry.connect(f"{folder}/dpdk/rte/dpdk_telemetry.v2")
                    telemetry.recv(1 << 16)

                    def sent() -> int:
                        telemetry.send(b"/ethdev/stats,1")
                        return int(json.loads(telemetry.recv(1 << 16))["/ethdev/stats"]["opackets"])

                    yield process.pid, sent
            finally:
                process.kill()
