"""The program that the pool's processes run. It imports only the standard library, so it starts fast."""

import ctypes
import marshal
import os
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_libc = ctypes.CDLL(None)


def keep_freed_memory() -> None:
    """Have glibc reuse a batch's buffers. Handing them back and faulting them in again costs a tenth of a job."""
    with suppress(AttributeError):
        _libc.mallopt(-1, 48 << 20)  # M_TRIM_THRESHOLD
        _libc.mallopt(-3, 32 << 20)  # M_MMAP_THRESHOLD
        _libc.mallopt(-8, 1)  # M_ARENA_MAX, or each thread would keep its own


def send(channel: socket.socket, message: Any) -> None:
    data = marshal.dumps(message)
    channel.sendall(struct.pack("Q", len(data)))
    channel.sendall(data)


def receive(channel: socket.socket) -> Any:
    return marshal.loads(_exactly(channel, struct.unpack("Q", _exactly(channel, 8))[0]))


def _exactly(channel: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := channel.recv(size - len(data), socket.MSG_WAITALL)):
            raise EOFError
        data += more
    return data


def serve(channel: socket.socket, parent: int, open_root: Callable[..., Any]) -> None:
    """Answer requests until the other side closes. None is sent as a sign of life."""
    _libc.prctl(1, 9)  # PR_SET_PDEATHSIG, SIGKILL: a dead holder must delete nothing more
    keep_freed_memory()
    last = 0.0

    def tick() -> None:
        nonlocal last
        if (now := time.monotonic()) - last > 0.5:
            last = now
            send(channel, None)

    while os.getppid() == parent:
        where, operation, arguments = receive(channel)
        last = time.monotonic()
        try:
            root = open_root(*where)
        except OSError as error:
            send(channel, error.errno)
            continue
        root.tick = tick
        answer = getattr(root, operation)(*arguments)
        del root  # an open descriptor would keep the volume from being unmounted
        send(channel, answer)


if __name__ == "__main__":
    sys.path.append(os.path.dirname(__file__))
    for name in ("digests", "kernel"):
        sys.modules[f"archops.storage.local.{name}"] = __import__(name)  # spares importing the package
    with suppress(EOFError, ConnectionError):
        serve(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]), __import__("syscalls").Root)
