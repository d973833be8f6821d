"""Runs the VPP binary that $VPP names as a memif router, on one core."""

import ctypes
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from common import CORE, await_start
from memif_routers import GATEWAY_MAC, ROUTER_MAC, address, subnet
from memif_traffic import Table

BINARY = os.environ.get("VPP")
HUGE_PAGE = 2 << 20
SYS_PROCESS_MADVISE, MADV_COLLAPSE = 440, 25


def commands(table: Table, socket: Path) -> Iterator[str]:
    """The last makes a socket, which shows that all the others have run."""
    yield f"create memif socket id 1 filename {socket}"
    for port in range(table.ports):
        name, gateway = f"memif1/{port}", address(table.family, port, 2)
        yield f"create interface memif id {port} socket-id 1 master hw-addr {ROUTER_MAC}"
        yield f"set interface ip address {name} {subnet(table.family, port)}"
        yield f"set interface state {name} up"
        yield f"set ip neighbor {name} {gateway} {GATEWAY_MAC} static"
    for prefix, ports in table.routes():
        paths = (f"via {address(table.family, port, 2)} memif1/{port}" for port in ports)
        yield f"ip route add {prefix} {' '.join(paths)}"
    yield f"create memif socket id 2 filename {socket.with_name('ready')}"
    yield "create interface memif id 0 socket-id 2 master"


def configuration(folder: Path) -> str:
    """Its main thread forwards. The heap, the counters and the IPv6 hash suit a full table."""
    return f"""
        unix {{ nodaemon nosyslog runtime-dir {folder} exec {folder}/commands }}
        api-segment {{ prefix {folder.name} }}
        cpu {{ main-core {CORE} }}
        memory {{ main-heap-size 4G main-heap-page-size default }}
        statseg {{ size 1G }}
        buffers {{ page-size default }}
        ip6 {{ hash-buckets 1048576 heap-size 512M }}
        plugins {{ plugin default {{ disable }} plugin memif_plugin.so {{ enable }} }}
    """


def give_huge_pages(process_id: int) -> None:
    """VPP takes only reserved huge pages. This gives it transparent ones, as the others have."""
    libc, process = ctypes.CDLL(None), os.pidfd_open(process_id)
    maps = Path(f"/proc/{process_id}/maps").read_text()
    collapsed = 0
    for first, end in re.findall(r"^(\w+)-(\w+) rw", maps, re.MULTILINE):
        aligned = -(-int(first, 16) // HUGE_PAGE) * HUGE_PAGE
        for start in range(aligned, int(end, 16) - HUGE_PAGE + 1, HUGE_PAGE):
            # The kernel refuses a range of which nothing is in use.
            extent = (ctypes.c_size_t * 2)(start, HUGE_PAGE)
            collapsed += libc.syscall(SYS_PROCESS_MADVISE, process, extent, 1, MADV_COLLAPSE, 0) > 0
    os.close(process)
    if collapsed == 0:
        sys.exit("cannot give VPP huge pages: that needs root and Linux 6.1")


@contextmanager
def running(table: Table, socket: Path) -> Iterator[None]:
    assert BINARY
    folder = socket.parent
    (folder / "commands").write_text("".join(f"{line}\n" for line in commands(table, socket)))
    (folder / "startup.conf").write_text(configuration(folder))
    log = folder / "vpp.log"
    with (
        log.open("w") as said,
        subprocess.Popen([BINARY, "-c", folder / "startup.conf"], stdout=said, stderr=said) as vpp,
    ):
        try:
            await_start(vpp, log, socket.with_name("ready").exists)
            give_huge_pages(vpp.pid)
            yield
        finally:
            vpp.terminate()
