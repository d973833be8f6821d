"""Times new kernel routes, from the netlink acknowledgement to the first packet along each.

usage: reaction.py SERIES [COMMAND...]

operation.sh runs this in its lab, where host c has 2001:db8:7000::/36 and the default route leads
elsewhere. With a command, only routes that are added while it runs are timed.
"""

import ctypes
import select
import socket
import statistics
import struct
import subprocess
import sys
import time

CLONE_NEWNET = 0x40000000
RTM_NEWROUTE, NLM_F_REQUEST_ACK_EXCL_CREATE = 24, 0x605
RT_TABLE_MAIN, RTPROT_STATIC, RTN_UNICAST, RTA_DST, RTA_GATEWAY = 254, 4, 1, 1, 5
GATEWAY = "2001:db8:3::2"
FEWEST_SAMPLES, MOST_SAMPLES, MOST_RUNS = 50, 5000, 20
# The time between packets is the resolution of the result.
PACKET_INTERVAL, ROUTE_INTERVAL, TIMEOUT = 0.0001, 0.02, 60


def socket_on(host: str, family: int, kind: int) -> socket.socket:
    with open(f"/run/netns/{host}") as namespace:
        if ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) != 0:
            sys.exit(f"cannot enter {host}")
    return socket.socket(family, kind)


class Timer:
    def __init__(self, series: int) -> None:
        self.series = series
        self.samples: list[float] = []
        self.source = socket_on("a", socket.AF_INET6, socket.SOCK_DGRAM)
        self.sink = socket_on("c", socket.AF_INET6, socket.SOCK_DGRAM)
        self.sink.bind(("", 9))
        # This comes last, so that a command runs on the router.
        self.netlink = socket_on("r", socket.AF_NETLINK, socket.SOCK_RAW)

    def add_route(self, network: str) -> None:
        body = struct.pack(
            "BB2xBBxB4x", socket.AF_INET6, 64, RT_TABLE_MAIN, RTPROT_STATIC, RTN_UNICAST
        )
        for kind, address in ((RTA_DST, network), (RTA_GATEWAY, GATEWAY)):
            body += struct.pack("HH", 20, kind) + socket.inet_pton(socket.AF_INET6, address)
        header = struct.pack("IHH8x", 16 + len(body), RTM_NEWROUTE, NLM_F_REQUEST_ACK_EXCL_CREATE)
        self.netlink.send(header + body)
        if self.netlink.recv(4096)[16:20] != bytes(4):
            sys.exit(f"the kernel refused the route to {network}")

    def sample(self) -> None:
        network = f"2001:db8:{0x7000 + self.series:x}:{len(self.samples):x}::"
        self.add_route(network)
        acknowledged, mark = time.monotonic(), network.encode()
        while time.monotonic() < acknowledged + TIMEOUT:
            self.source.sendto(mark, (f"{network}1", 9))
            while select.select([self.sink], [], [], PACKET_INTERVAL)[0]:
                if self.sink.recv(64) == mark:
                    self.samples.append(time.monotonic() - acknowledged)
                    time.sleep(ROUTE_INTERVAL)
                    return
        sys.exit(f"no packet took the route to {network}")

    def sample_during(self, command: list[str]) -> None:
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as job:
            while job.poll() is None and len(self.samples) < MOST_SAMPLES:
                self.sample()
        if job.returncode != 0:
            sys.exit(f"{' '.join(command)} failed")


def main() -> None:
    timer, command = Timer(int(sys.argv[1])), sys.argv[2:]
    for _ in range(MOST_RUNS if command else FEWEST_SAMPLES):
        if len(timer.samples) >= FEWEST_SAMPLES:
            break
        if command:
            timer.sample_during(command)
        else:
            timer.sample()
    median, worst = statistics.median(timer.samples) * 1000, max(timer.samples) * 1000
    print(f"median {median:.1f} ms, worst {worst:.1f} ms of {len(timer.samples)}")


if __name__ == "__main__":
    main()
