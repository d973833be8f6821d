"""What the labs need of the kernel and no common tool does.

A command that holds something prints `held`, and lets go when it is ended or after two minutes.
"""

import ctypes
import fcntl
import os
import platform
import socket
import struct
import sys
import time
from pathlib import Path

LIBC = ctypes.CDLL(None, use_errno=True)
PTRACE_SEIZE, PTRACE_INTERRUPT, WAIT_FOR_THREADS = 0x4206, 0x4207, 0x40000000
BPF_SYSCALLS = {"x86_64": 321, "aarch64": 280}
BPF_PROG_LOAD, BPF_LINK_CREATE = 5, 28
BPF_PROG_TYPE_SCHED_CLS, BPF_TCX_INGRESS, TCX_DROP = 3, 46, 2
BPF_PROG_TYPE_NETFILTER, BPF_NETFILTER, NF_DROP, NF_INET_FORWARD = 32, 45, 0, 2
BPF_MOVE_TO_R0, BPF_EXIT = 0xB7, 0x95
NETLINK_NETFILTER, NFT_MSG_GETGEN, NFT_MSG_NEWGEN, NFTA_GEN_ID = 12, 0xA10, 0xA0F, 1
MEMIF_ACK, MEMIF_INIT, MEMIF_ADD_REGION, MEMIF_ADD_RING = 1, 3, 4, 5
MEMIF_CONNECT, MEMIF_CONNECTED, MEMIF_COOKIE, MEMIF_VERSION = 6, 7, 0x3E31F20, 0x200


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def hold():
    print("held", flush=True)
    time.sleep(120)


def stop_thread(process, name):
    """Stops one thread of a process, which no signal can do. `main` is its first."""
    threads = {
        (task / "comm").read_text().strip(): int(task.name)
        for task in Path(f"/proc/{process}/task").iterdir()
    }
    thread = int(process) if name == "main" else threads[name]
    for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
        checked(LIBC.ptrace(request, thread, None, None))
    os.waitpid(thread, WAIT_FOR_THREADS)
    hold()


def bpf(command, attributes):
    buffer = ctypes.create_string_buffer(attributes, 128)
    return checked(LIBC.syscall(BPF_SYSCALLS[platform.machine()], command, buffer, len(buffer)))


def load_program(kind, attach_type, verdict):
    """A program of two instructions, which gives every packet one verdict."""
    code = ctypes.create_string_buffer(struct.pack("B3xiB7x", BPF_MOVE_TO_R0, verdict, BPF_EXIT))
    licence = ctypes.create_string_buffer(b"")
    addresses = ctypes.addressof(code), ctypes.addressof(licence)
    return bpf(BPF_PROG_LOAD, struct.pack("IIQQ44xI", kind, 2, *addresses, attach_type))


def drop_by_tcx(interface):
    program = load_program(BPF_PROG_TYPE_SCHED_CLS, BPF_TCX_INGRESS, TCX_DROP)
    index = socket.if_nametoindex(interface)
    bpf(BPF_LINK_CREATE, struct.pack("3I", program, index, BPF_TCX_INGRESS))
    hold()


def drop_by_netfilter():
    program = load_program(BPF_PROG_TYPE_NETFILTER, BPF_NETFILTER, NF_DROP)
    for family in (socket.AF_INET, socket.AF_INET6):
        hook = struct.pack("IIi", family, NF_INET_FORWARD, -7)
        bpf(BPF_LINK_CREATE, struct.pack("4I", program, 0, BPF_NETFILTER, 0) + hook)
    hold()


def nftables_generation():
    """Prints the number that each commit to the ruleset raises."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER) as netlink:
        netlink.send(struct.pack("IHH12x", 20, NFT_MSG_GETGEN, 1))
        answer = netlink.recv(4096)
    assert struct.unpack_from("4xH16xH", answer) == (NFT_MSG_NEWGEN, NFTA_GEN_ID), answer
    print(int.from_bytes(answer[24:28]))


def blocking_memif_peer(path):
    """Connects with a ring each way, then makes the eventfds that it shares block."""
    slots_log2, buffer_size = 8, 2048
    ring_size = 128 + (16 << slots_log2)
    size = 2 * (ring_size + (buffer_size << slots_log2))
    region = os.memfd_create("rings", os.MFD_ALLOW_SEALING)
    os.ftruncate(region, size)
    fcntl.fcntl(region, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK)
    server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    server.settimeout(20)
    server.connect(path)
    server.recv(128)

    def request(message, descriptors=(), answer=MEMIF_ACK):
        socket.send_fds(server, [message.ljust(128, b"\0")], descriptors)
        assert server.recv(128)[0] == answer

    request(struct.pack("<HH", MEMIF_INIT, MEMIF_VERSION))
    request(struct.pack("<HHQ", MEMIF_ADD_REGION, 0, size), [region])
    events = []
    for to_server, offset in ((1, 0), (0, ring_size)):
        os.pwrite(region, struct.pack("<I", MEMIF_COOKIE), offset)
        events.append(os.eventfd(0, os.EFD_NONBLOCK))
        request(struct.pack("<HH4xIB", MEMIF_ADD_RING, to_server, offset, slots_log2), events[-1:])
    request(struct.pack("<H", MEMIF_CONNECT), answer=MEMIF_CONNECTED)
    # The server sets the flags when it takes up the rings, so they are changed after that.
    time.sleep(0.5)
    for event in events:
        os.set_blocking(event, True)
    hold()


if __name__ == "__main__":
    commands = [
        stop_thread,
        drop_by_tcx,
        drop_by_netfilter,
        nftables_generation,
        blocking_memif_peer,
    ]
    {command.__name__.replace("_", "-"): command for command in commands}[sys.argv[1]](
        *sys.argv[2:]
    )
