"""File locks within a store. The kernel frees those of a process that dies, and never those of one that stalls."""

import fcntl
import io
import os
import time

from archops.storage.layout import PRIVATE
from archops.storage.local.syscalls import Root

WRITING = PRIVATE + b"/locks/writing"
"""Shared by all who rely on a chunk that no recipe lists yet, or move a recipe. Chunks are deleted under it."""
COLLECTING = PRIVATE + b"/locks/collecting"
"""Held for the whole of a collection, which tells writers to leave notes."""
MENDING = PRIVATE + b"/locks/mending"

_OPEN = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK


class Lock:
    def __init__(self, root: Root, key: bytes) -> None:
        try:
            parent, name = root.locate(key)
            fd = os.open(name, _OPEN, dir_fd=parent)
        except FileNotFoundError:
            fd = root.make(key, lambda parent, name: os.open(name, _OPEN | os.O_CREAT, 0o666, dir_fd=parent))
        self._file = io.FileIO(fd, "r+")

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self.close()

    def take(self, mode: int) -> None:
        fcntl.flock(self._file, mode)

    def try_for(self, seconds: float, mode: int) -> bool:
        deadline = time.monotonic() + seconds
        while True:
            try:
                self.take(mode | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    return False
                time.sleep(0.01)
            else:
                return True

    def close(self) -> None:
        self._file.close()
