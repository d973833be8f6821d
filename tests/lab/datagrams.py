"""Datagrams from host a of the usual lab, and how many of them arrive."""

import select
import socket
import subprocess
import sys
import time
from ipaddress import ip_address

from frames import R0, A, drain, ipv4, ipv6, socket_on, tap, udp

MARK = b"counted datagram"
FLOWS = 100
QUIET = 0.5


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def sink_on(host, address):
    sink = socket_on(host, family_of(address), socket.SOCK_DGRAM)
    sink.bind(("", 9))
    return sink


def flows_to(destination, source, body, count=FLOWS):
    """Fixed ports make the same flows each time, and enough of them to reach every worker."""
    ip = ipv6 if ":" in destination else ipv4
    for n in range(count):
        packet = ip(udp(body, 4000 + n), source, destination)
        yield R0 + A + packet


def marked(host_tap, mark, wait=QUIET):
    return [vlan for frame, vlan in drain(host_tap, wait) if mark in frame]


def leak(source, destination, *command):
    """Runs a command on the router, and prints how many of the packets sent after it reach b."""
    a, b = tap("a"), tap("b")
    frames = list(flows_to(destination, source, MARK))
    # Making a socket there leaves this process in the router's namespace.
    socket_on("r").close()
    subprocess.run(command, check=True, stdout=sys.stderr)
    for frame in frames * 2:
        a.send(frame)
        time.sleep(0.0002)
    print(len(marked(b, MARK)))


def flows(source, destination, count):
    """Sends one datagram of each flow."""
    a = tap("a")
    for frame in flows_to(destination, source, MARK, int(count)):
        a.send(frame)
        time.sleep(0.0002)


def tagged(tags):
    """Sends a packet of each family with these VLAN tags. Prints the tag of each that b gets."""
    a, b = tap("a"), tap("b")
    for ip in (ipv4, ipv6):
        a.send(R0 + A + bytes.fromhex(tags) + ip(udp(MARK)))
    print(*(vlan or "untagged" for vlan in marked(b, MARK)))


def sweep(first, count, step):
    """Sends to `count` addresses that are 2 ** step apart. Prints how many b and c get."""
    sinks = [sink_on(host, first) for host in "bc"]
    source = socket_on("a", family_of(first), socket.SOCK_DGRAM)
    for n in range(int(count)):
        source.sendto(MARK, (str(ip_address(first) + (n << int(step))), 9))
        if n % 20 == 0:
            time.sleep(0.002)
    arrived = dict.fromkeys(sinks, 0)
    # A busy machine may pause for long, so only a complete count ends the wait early.
    while ready := select.select(sinks, [], [], 5 if sum(arrived.values()) <= n else QUIET)[0]:
        ready[0].recv(2048)
        arrived[ready[0]] += 1
    print(*arrived.values())


def too_big(first, count):
    """Sends 1,440 bytes to each of `count` addresses, and prints how many errors come back."""
    a, source = tap("a"), socket_on("a", family_of(first), socket.SOCK_DGRAM)
    for n in range(int(count)):
        source.sendto(MARK.ljust(1440), (str(ip_address(first) + n), 9))
        time.sleep(0.001)
    print(len(marked(a, MARK)))


if __name__ == "__main__":
    commands = [leak, flows, tagged, sweep, too_big]
    {command.__name__.replace("_", "-"): command for command in commands}[sys.argv[1]](
        *sys.argv[2:]
    )
