"""Crafted frames on the links of the usual lab: a -- r0 [r] r1 -- b."""

import ctypes
import json
import os
import select
import signal
import socket
import struct
import sys
import time
from ipaddress import ip_address

A4, B4, A6, B6 = "198.18.1.2", "198.18.2.2", "2001:db8:1::2", "2001:db8:2::2"
R0, A, R1 = (bytes.fromhex(f"02000000{end}") for end in ("0101", "0102", "0201"))
SOL_PACKET, PACKET_AUXDATA, SO_RCVBUFFORCE, CLONE_NEWNET = 263, 8, 33, 0x40000000


def socket_on(host, *arguments):
    with open(f"/run/netns/{host}") as namespace:
        assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
    made = socket.socket(*arguments)
    try:
        made.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 28)
    except PermissionError:
        made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 28)
    return made


def tap(host):
    made = socket_on(host, socket.AF_PACKET, socket.SOCK_RAW, 0)
    made.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    made.bind(("eth0", 3))
    return made


def checksum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + b"\0" * (len(data) % 2)))
    return struct.pack("!H", 0xFFFF - (total % 0xFFFF or 0xFFFF))


def udp(data=b"fibline, crafted frame", port=4000):
    return struct.pack("!4H", port, 9, 8 + len(data), 0) + data


def ipv4(body=None, src=A4, dst=B4, ttl=64, flags=0, options=b"", protocol=17, **wrong):
    body = udp() if body is None else body
    first = wrong.get("first", 0x45 + len(options) // 4)
    total = wrong.get("total", 20 + len(options) + len(body))
    start = struct.pack("!BBHHHBB", first, 0, total, 77, flags, ttl, protocol)
    rest = ip_address(src).packed + ip_address(dst).packed + options
    return b"\x08\x00" + start + wrong.get("checksum", checksum(start + rest)) + rest + body


def ipv6(body=None, src=A6, dst=B6, ttl=64, protocol=17, **wrong):
    body = udp() if body is None else body
    start = struct.pack("!IHBB", 6 << 28, wrong.get("total", len(body)), protocol, ttl)
    return b"\x86\xdd" + start + ip_address(src).packed + ip_address(dst).packed + body


def cases():
    big, pad = udp(bytes(1400)), bytes([17, 0, 1, 4, 0, 0, 0, 0])
    # Networks 3 to 6 have a host, but the router has no route, or one that rejects.
    for name, ip, net in (("ipv4", ipv4, "198.18.{}.2"), ("ipv6", ipv6, "2001:db8:{}::2")):
        yield f"{name} good", ip()
        yield f"{name} padded", ip(udp(b"")) + bytes(18)
        for ttl in (0, 1, 2):
            yield f"{name} ttl {ttl}", ip(ttl=ttl)
        yield f"{name} ttl 1 and long", ip(udp(bytes(1250)), ttl=1)
        yield f"{name} length past the frame", ip(total=900)
        yield f"{name} cut header", ip()[:18]
        yield f"{name} too big", ip(big, flags=0x4000)
        for number, route in enumerate(("no route", "blackhole", "unreachable", "prohibit"), 3):
            yield f"{name} {route}", ip(dst=net.format(number))
        yield f"{name} no route and ttl 1", ip(dst=net.format(3), ttl=1)
        yield f"{name} back where it came from", ip(src=net.format(2), dst=net.format(1))
    yield "ipv4 bad checksum", ipv4(checksum=b"\x12\x34")
    yield "ipv4 short header length", ipv4(first=0x44)
    yield "ipv4 wrong version", ipv4(first=0x55)
    yield "ipv4 length under the header", ipv4(total=10)
    yield "ipv4 plain options", ipv4(options=bytes([1, 1, 1, 1, 0x88, 4, 0, 1]))
    yield "ipv4 record route", ipv4(options=bytes([7, 7, 4, 0, 0, 0, 0, 0]))
    yield "ipv4 bad option", ipv4(options=bytes([0x88, 9, 0, 0]))
    yield "ipv4 first fragment", ipv4(udp(bytes(16)), flags=0x2000)
    yield "ipv4 later fragment", ipv4(bytes(16), flags=100)
    yield "ipv4 later fragment with ttl 1", ipv4(bytes(16), flags=100, ttl=1)
    yield "ipv4 to be fragmented", ipv4(big)
    yield "ipv4 fragment to be fragmented", ipv4(big, flags=0x2000 | 300)
    yield "ipv4 options to be fragmented", ipv4(big, options=bytes([0x88, 4, 0, 1, 0x1E, 4, 0, 0]))
    yield "ipv4 error with ttl 1", ipv4(bytes([11]) + bytes(35), protocol=1, ttl=1)
    yield "ipv4 echo with ttl 1", ipv4(bytes([8]) + bytes(35), protocol=1, ttl=1)
    for dst in ("255.255.255.255", "198.18.2.255", "224.0.0.9", "239.1.1.1", "127.0.0.1"):
        yield f"ipv4 to {dst}", ipv4(dst=dst)
    for src in ("0.0.0.0", "127.0.0.1", "224.0.0.9", "255.255.255.255", "198.18.2.1"):
        yield f"ipv4 from {src}", ipv4(src=src)
    yield "ipv4 from link-local", ipv4(src="169.254.0.1")
    yield "ipv4 from network 0", ipv4(src="0.0.1.1")
    yield "ipv4 from class e", ipv4(src="240.0.0.1")
    yield "ipv6 hop-by-hop", ipv6(pad + udp(), protocol=0)
    yield "ipv6 unknown hop-by-hop", ipv6(bytes([17, 0, 0x9E, 4, 0, 0, 0, 0]) + udp(), protocol=0)
    yield "ipv6 destination options", ipv6(pad + udp(), protocol=60)
    yield "ipv6 routing header", ipv6(bytes([17, 0, 253, 0, 0, 0, 0, 0]) + udp(), protocol=43)
    yield "ipv6 fragment", ipv6(bytes([17, 0, 0, 1, 0, 0, 0, 7]) + udp(bytes(16)), protocol=44)
    yield "ipv6 error with ttl 1", ipv6(bytes([3]) + bytes(55), protocol=58, ttl=1)
    for dst in ("ff02::9", "ff0e::9", "::1"):
        yield f"ipv6 to {dst}", ipv6(dst=dst)
    for src in ("::", "::1", "ff02::9", "fe80::ff:fe00:102"):
        yield f"ipv6 from {src}", ipv6(src=src)


def drain(source, wait):
    """Each incoming frame, with its VLAN id if it had one."""
    while select.select([source], [], [], wait)[0]:
        frame, extra, _, address = source.recvmsg(65536, 64)
        if address[2] != socket.PACKET_OUTGOING:
            yield frame, struct.unpack_from("H", extra[0][2], 16)[0]


def comparable(frame):
    """Without what a router may choose freely. None for what is not the router's doing."""
    kind, ip = frame[12:14], bytearray(frame[14:])
    if kind == b"\x08\x00":
        from_router = ip[15] == 1
        if ip[9] == 1 and not from_router and ip[20] == 3:
            return None
        if from_router:
            ip[4:8], ip[10:12] = bytes(4), bytes(2)
        return frame[:14] + ip[: int.from_bytes(ip[2:4])]
    if kind != b"\x86\xdd" or ip[24] == 0xFF and ip[8] in (0, 0xFE):
        return None
    from_router = ip[23] == 1
    if ip[6] == 58 and (ip[40] in range(133, 137) or not from_router and ip[40] in (1, 4)):
        return None
    if from_router:
        ip[1:4] = bytes(3)
    return frame[:14] + ip[: 40 + int.from_bytes(ip[4:6])]


def oracle():
    """Prints what comes out on each side for each crafted frame."""
    a, b = tap("a"), tap("b")
    sent = [(name, R0 + A + packet) for name, packet in cases()]
    sent += [
        ("another mac", bytes.fromhex("020000000199") + A + ipv4()),
        ("broadcast mac", b"\xff" * 6 + A + ipv4()),
        ("multicast mac", bytes.fromhex("333300000001") + A + ipv6()),
        ("vlan tag", R0 + A + bytes.fromhex("81000064") + ipv4()),
        ("priority tag", R0 + A + bytes.fromhex("8100a000") + ipv4()),
    ]
    marker = b"the router has passed this point"
    for name, frame in sent:
        a.send(frame)
        a.send(R0 + A + ipv4(udp(marker)))
        seen = []
        for arrived in drain(b, 5):
            if marker in arrived[0]:
                break
            seen.append(("b", *arrived))
        else:
            sys.exit(f"nothing crossed after {name}")
        seen += [("a", *arrived) for arrived in drain(a, 0.03)]
        kept = [(side, comparable(frame), tag) for side, frame, tag in seen]
        print(f"{name}:", *(f"{side}/{tag}/{frame.hex()}" for side, frame, tag in kept if frame))


def flood(count, destination="b", stalled=None):
    """Sends numbered packets in 16 flows, a third of them to a stalled router. Prints arrivals."""
    count, a = int(count), socket_on("a", socket.AF_PACKET, socket.SOCK_RAW, 0)
    a.bind(("eth0", 0))
    sink = socket_on(destination, socket.AF_INET, socket.SOCK_DGRAM)
    sink.bind(("", 9))
    src, dst = (A4, B4) if destination == "b" else (B4, A4)
    headers = [R0 + A + ipv4(udp(bytes(4), 4000 + n), src, dst)[:-4] for n in range(16)]
    for n in range(count):
        if stalled and n in (count // 3, 2 * count // 3):
            os.kill(int(stalled), signal.SIGSTOP if n == count // 3 else signal.SIGCONT)
        a.send(headers[n % 16] + n.to_bytes(4))
    last, received, reordered = {}, 0, 0
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline and select.select([sink], [], [], 1)[0]:
        n = int.from_bytes(sink.recv(64))
        reordered += n <= last.get(n % 16, -1)
        last[n % 16], received = n, received + 1
    print(json.dumps({"received": received, "reordered": reordered}))


if __name__ == "__main__":
    {"oracle": oracle, "flood": flood}[sys.argv[1]](*sys.argv[2:])
