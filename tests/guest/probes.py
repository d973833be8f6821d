"""Traffic between two hosts of a lab. A probe exits with a message unless it fares as it should.

usage: probes.py KIND[,KIND...] FROM TO ADDRESS...

One process runs several probes, since starting Python takes a second under emulation.
"""

import os
import select
import signal
import socket
import sys
import time
from collections import Counter
from contextlib import contextmanager
from threading import Thread

from frames import socket_on, tap

PORT = 7
COUNT = 20
UDP_SEGMENT = 103
# fibline leaves UDP to a kernel as old as the guest's. UDP-Lite has no GSO, and so is plain.
UDP_LITE = socket.IPPROTO_UDPLITE
# The seconds to wait for what must come, and then for what must not.
TIMEOUT, QUIET = 30, 0.3
# What netem.sh sets, and the longest that a stopped router may hold the kernel back.
NETEM_DELAY, LEASE = 0.3, 2


def require(holds, message):
    if not holds:
        sys.exit(f"error: probe {' '.join(sys.argv[1:])}: {message}")


@contextmanager
def endpoints(sender, receiver, address, kind=socket.SOCK_DGRAM, protocol=0):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with (
        socket_on(sender, family, kind, protocol) as client,
        socket_on(receiver, family, kind, protocol) as server,
    ):
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.bind(("", PORT))
        client.settimeout(TIMEOUT)
        server.settimeout(TIMEOUT)
        yield client, server


def numbered(count, size=32):
    return [f"probe {number} ".encode().ljust(size, b".") for number in range(count)]


def drain(sink, wait=QUIET):
    received = []
    while select.select([sink], [], [], wait)[0]:
        received.append(sink.recv(65536))
    return received


def expect_once(sink, sent, what):
    """Each of the datagrams must arrive exactly once. Returns where they came from."""
    received, peer = Counter(), None
    while len(received) < len(sent) and select.select([sink], [], [], TIMEOUT)[0]:
        data, peer = sink.recvfrom(65536)
        received[data] += 1
    received.update(drain(sink))
    lost, extra = Counter(sent) - received, received - Counter(sent)
    require(
        not lost and not extra,
        f"of {len(sent)} {what}, {lost.total()} were lost and {extra.total()} more came",
    )
    return peer


def datagrams(sender, receiver, address, protocol):
    """Datagrams arrive once, and so do the replies, from the address that was asked."""
    sent = numbered(COUNT)
    with endpoints(sender, receiver, address, protocol=protocol) as (client, server):
        client.connect((address, PORT))
        for data in sent:
            client.send(data)
        peer = expect_once(server, sent, f"datagrams to {address}")
        for data in sent:
            server.sendto(data, peer)
        expect_once(client, sent, f"replies from {address}")


def delayed(sender, receiver, address):
    """Datagrams arrive once, and none sooner than netem allows."""
    sent = numbered(COUNT)
    with endpoints(sender, receiver, address, protocol=UDP_LITE) as (client, server):
        # The wait for a neighbour must not pass for netem's delay.
        client.sendto(sent[0], (address, PORT))
        expect_once(server, sent[:1], f"datagrams to {address}")
        begun = time.monotonic()
        for data in sent:
            client.sendto(data, (address, PORT))
        select.select([server], [], [], TIMEOUT)
        delay = time.monotonic() - begun
        require(delay >= NETEM_DELAY, f"a datagram reached {address} in {delay:.3f} s")
        expect_once(server, sent, f"datagrams to {address}")


def blocked(sender, receiver, address):
    """Nothing reaches the receiver's link, not even in a form that its stack would ignore."""
    with (
        endpoints(sender, receiver, address, protocol=UDP_LITE) as (client, _),
        tap(receiver) as link,
    ):
        for data in numbered(COUNT):
            client.sendto(data, (address, PORT))
        time.sleep(1)
        leaked = [frame for frame in drain(link, 0) if b"probe " in frame]
        require(not leaked, f"{len(leaked)} datagrams to {address} got through")


def gso(sender, receiver, address, segments, size):
    sent = numbered(5 * segments, size)
    with endpoints(sender, receiver, address) as (client, server):
        client.setsockopt(socket.SOL_UDP, UDP_SEGMENT, size)
        # The second round finds the neighbours known, and so meets the fast path.
        for _ in range(2):
            for first in range(0, len(sent), segments):
                client.sendto(b"".join(sent[first : first + segments]), (address, PORT))
            expect_once(server, sent, f"segments of {size} bytes to {address}")


def stream(sender, receiver, address, protocol):
    sent, received = os.urandom(300_000), bytearray()
    with endpoints(sender, receiver, address, socket.SOCK_STREAM, protocol) as (client, server):
        server.listen()
        client.connect((address, PORT))

        def send():
            # SCTP refuses a message that is larger than its buffer.
            for first in range(0, len(sent), 30_000):
                client.sendall(sent[first : first + 30_000])
            client.shutdown(socket.SHUT_WR)

        Thread(target=send, daemon=True).start()
        with server.accept()[0] as connection:
            connection.settimeout(TIMEOUT)
            while data := connection.recv(65536):
                received += data
    require(received == sent, f"the copy to {address} differs")


def is_stopped(pid):
    for thread in os.listdir(f"/proc/{pid}/task"):
        with open(f"/proc/{pid}/task/{thread}/status") as status:
            if "State:\tT" not in status.read():
                return False
    return True


def fails_open(sender, receiver, address):
    """The kernel forwards for the stopped ROUTER_PID, which sends nothing stale on its return."""
    pid = int(os.environ["ROUTER_PID"])
    with endpoints(sender, receiver, address, protocol=UDP_LITE) as (client, server):
        # An earlier stop may have left the kernel in charge for a while.
        time.sleep(LEASE)
        os.kill(pid, signal.SIGSTOP)
        try:
            deadline = time.monotonic() + TIMEOUT
            while not is_stopped(pid):
                require(time.monotonic() < deadline, "the router did not stop")
                time.sleep(0.01)
            # This may be lost, but must not turn up later.
            client.sendto(b"early", (address, PORT))
            time.sleep(LEASE)
            drain(server, 0)
            sent = numbered(COUNT)
            for data in sent:
                client.sendto(data, (address, PORT))
            expect_once(server, sent, f"datagrams to {address} past the stopped router")
        finally:
            os.kill(pid, signal.SIGCONT)
        stale = drain(server, 1)
        require(not stale, f"{len(stale)} stale datagrams reached {address}")


PROBES = {
    "udp": lambda *path: datagrams(*path, socket.IPPROTO_UDP),
    "lite": lambda *path: datagrams(*path, UDP_LITE),
    "delayed": delayed,
    "blocked": blocked,
    "fails-open": fails_open,
    "long-gso": lambda *path: gso(*path, segments=10, size=1000),
    "short-gso": lambda *path: gso(*path, segments=4, size=100),
    "tcp": lambda *path: stream(*path, socket.IPPROTO_TCP),
    "sctp": lambda *path: stream(*path, socket.IPPROTO_SCTP),
}

if __name__ == "__main__":
    kinds, sender, receiver, *addresses = sys.argv[1:]
    require(addresses, "no address was given")
    for kind in kinds.split(","):
        for address in addresses:
            try:
                PROBES[kind](sender, receiver, address)
            except OSError as error:
                require(False, f"{kind} to {address}: {error}")
