"""Flows from host a of the usual lab, and where they arrive."""

import json
import os
import select
import socket
import struct
import sys
import time
from collections import Counter
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from frames import B4, R0, A, checksum, ipv4, ipv6, socket_on, tap, udp

FLOWS = 100
UDP_SEGMENT = 103
# Packets of an earlier run may still wait for a neighbour, and must not count in this one.
MARK = b"run %d, flow " % os.getpid()
RTM_NEWLINK, NLM_F_REQUEST_ACK, IFLA_GSO_MAX_SIZE, IFLA_GSO_IPV4_MAX_SIZE = 16, 5, 41, 63


def packet(kind, server, n):
    """Flow n is between port 4000 + n of a client of its own, and port 9 of the server."""
    is_ipv6, data = ":" in server, MARK + bytes([n])
    ip, client = (ipv6, f"2001:db8:1::{n + 100}") if is_ipv6 else (ipv4, f"198.18.1.{n + 100}")
    if kind == "too-big":
        answer = ip(struct.pack("!4H", 9, 4000 + n, 1400, 0) + data, server, client)[2:]
        error = bytes([2, 0, 0, 0, 0, 0, 5, 0] if is_ipv6 else [3, 4, 0, 0, 0, 0, 5, 0]) + answer
        return ip(
            error[:2] + checksum(error) + error[4:], dst=server, protocol=58 if is_ipv6 else 1
        )
    if kind == "labels":
        plain = ipv6(bytes(8) + data, dst=server, protocol=socket.IPPROTO_ESP)
        return plain[:4] + (n + 1).to_bytes(2) + plain[6:]
    if kind == "source-routed":
        return ipv4(
            udp(data), dst=server, options=bytes([131, 7, 8]) + ip_address(client).packed + b"\0"
        )
    return ip(udp(data, 4000 + n), "198.18.4.77" if kind == "spoofed" else client, server)


def spread(kind, server):
    """Prints the host that each flow reaches, or a dot."""
    hosts, a = {tap(host): host for host in "bcd"}, tap("a")
    reached = ["."] * FLOWS
    for n in range(FLOWS):
        a.send(R0 + A + packet(kind, server, n))
    while "." in reached and (ready := select.select(list(hosts), [], [], 1)[0]):
        frame, address = ready[0].recvfrom(2048)
        if MARK in frame and address[2] != socket.PACKET_OUTGOING:
            reached[frame[frame.index(MARK) + len(MARK)]] = hosts[ready[0]]
    print("".join(reached))


def datagrams(destination, count):
    """Sends one flow in trains that GRO can merge, and prints how many datagrams b gets whole."""
    family = socket.AF_INET6 if ":" in destination else socket.AF_INET
    sink, source = (socket_on(host, family, socket.SOCK_DGRAM) for host in "ba")
    sink.bind(("", 9))
    source.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 1000)
    sent = [n.to_bytes(4) * 250 for n in range(int(count))]
    received = set()

    def receive(wait):
        while len(received) < len(sent) and select.select([sink], [], [], wait)[0]:
            received.add(sink.recv(65536))

    for first in range(0, len(sent), 20):
        source.sendto(b"".join(sent[first : first + 20]), (destination, 9))
        time.sleep(0.005)
        receive(0)
    receive(1)
    print(len(received & set(sent)))


def big_tcp(host, interface, size):
    """Raises both GSO limits. The `ip` of Debian 12 cannot set that of IPv4."""
    netlink = socket_on(host, socket.AF_NETLINK, socket.SOCK_RAW)
    body = struct.pack("4xi8x", socket.if_nametoindex(interface))
    for attribute in (IFLA_GSO_MAX_SIZE, IFLA_GSO_IPV4_MAX_SIZE):
        body += struct.pack("HHI", 8, attribute, int(size))
    netlink.send(struct.pack("IHH8x", 16 + len(body), RTM_NEWLINK, NLM_F_REQUEST_ACK) + body)
    assert netlink.recv(4096)[16:20] == bytes(4)


def steady(rate):
    """Sends numbered datagrams to b until the file flow.end is there, for an hour at most."""
    sink, source = (socket_on(host, socket.AF_INET, socket.SOCK_DGRAM) for host in "ba")
    sink.bind(("", 7))
    arrived, sent, begun = Counter(), 0, time.monotonic()

    def receive(wait):
        while select.select([sink], [], [], wait)[0]:
            arrived[sink.recv(64)] += 1

    while not Path("flow.end").exists() and (elapsed := time.monotonic() - begun) < 3600:
        for _ in range(min(int(elapsed * int(rate)) - sent, 50)):
            source.sendto(sent.to_bytes(4), (B4, 7))
            sent += 1
            if sent == 100:
                Path("flow.begun").touch()
        time.sleep(0.0005)
        receive(0)
    receive(0.5)
    doubled = arrived.total() - len(arrived)
    print(json.dumps({"sent": sent, "lost": sent - len(arrived), "doubled": doubled}))


def idle_clients(count):
    """Holds connections to the router's metrics, and asks for long traces that it never reads."""
    request = {"version": 1, "command": "trace", "seconds": 3600, "prefix": "198.19.99.0/24"}
    held = []
    for _ in range(int(count)):
        held.append(socket_on("r", socket.AF_INET))
        held[-1].connect(("127.0.0.1", 9100))
        with socket.socket(socket.AF_UNIX) as tracer, suppress(BrokenPipeError):
            tracer.connect("control")
            tracer.send(json.dumps(request).encode() + b"\n")


def absent_hosts():
    """Sends to 700 absent hosts, then to ten that b stands for. Prints how many of those arrive."""
    sink, source = (socket_on(host, socket.AF_INET, socket.SOCK_DGRAM) for host in "ba")
    sink.bind(("", 9))
    for n in range(700):
        source.sendto(b"", (str(ip_address("198.19.16.1") + n), 9))
        time.sleep(0.0005)
    for n in range(10):
        source.sendto(b"", (f"198.19.31.{n + 1}", 9))
    arrived = 0
    while arrived < 10 and select.select([sink], [], [], 2)[0]:
        sink.recv(1)
        arrived += 1
    print(arrived)


if __name__ == "__main__":
    commands = [spread, datagrams, big_tcp, steady, idle_clients, absent_hosts]
    by_name = {command.__name__.replace("_", "-"): command for command in commands}
    by_name[sys.argv[1]](*sys.argv[2:])
