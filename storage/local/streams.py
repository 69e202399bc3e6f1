"""Blocking steps on one large file or one listing, which `LocalStore` runs in threads.

Descriptors belong to objects that close them when dropped, so a thread that was abandoned
on a hung mount never finds its descriptor reused.
"""

import errno
import fcntl
import io
import mmap
import os
from collections.abc import Iterator
from contextlib import suppress

from archops.storage.contract import Entry, Info, Kind
from archops.storage.local.digests import Digests
from archops.storage.local.syscalls import CHANGED, Root, stamp, write_all

CHUNK = 4 << 20
_FLUSH_EVERY = 256 << 20
_PAGE = 2000


class Reader:
    """Reads a file from the medium: directly where the file system allows it."""

    def __init__(self, root: Root, key: bytes, flush: bool = False) -> None:
        self._root = root
        self._fd, self._facts = root.open(key)
        self._file = io.FileIO(self._fd)
        self._buffer = mmap.mmap(-1, CHUNK)  # page-aligned, as O_DIRECT needs
        self._offset = 0
        self.info = Info(*self._facts)
        self._stop, self._skip = self.info.size, 0
        if flush:
            os.fsync(self._fd)
        os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)
        self._direct = False
        with suppress(OSError):
            fcntl.fcntl(self._fd, fcntl.F_SETFL, os.O_DIRECT)
            self._direct = True

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def narrow(self, start: int, stop: int | None) -> None:
        """Read only this range, and touch no more of the medium than the pages that it lies in."""
        self._stop = self.info.size if stop is None else min(stop, self.info.size)
        start = min(start, self._stop)
        self._skip = start % mmap.PAGESIZE if start < self._stop else 0
        self._offset = start - self._skip

    def _next(self) -> memoryview:
        count, left = 0, self._stop - self._offset
        if left > 0:
            try:
                pages = memoryview(self._buffer)[: left + -left % mmap.PAGESIZE]
                count = min(os.preadv(self._fd, [pages], self._offset), left)
            except OSError as error:
                if not (self._direct and error.errno == errno.EINVAL):
                    raise
                self._direct = False
                fcntl.fcntl(self._fd, fcntl.F_SETFL, 0)
                return self._next()
        if not count and not self._root.unchanged(self._fd, self._facts, self.info.size - left):
            raise OSError(CHANGED, "changed")
        if count and not self._direct:
            os.posix_fadvise(self._fd, self._offset, count, os.POSIX_FADV_DONTNEED)
        self._offset += count
        skip, self._skip = self._skip, max(self._skip - count, 0)
        return self._next() if 0 < count <= skip else memoryview(self._buffer)[skip:count]

    def read(self) -> bytes:
        """The next chunk; empty at the end, once the file is known not to have changed."""
        return bytes(self._next())

    def feed(self, digest: Digests) -> int:
        """Hash the next chunk, and give its length."""
        chunk = self._next()
        digest.update(chunk)
        return len(chunk)


class Writer:
    def __init__(self, root: Root, key: bytes, info: Info) -> None:
        self._root, self._key, self._info = root, key, info
        self._fd = root.create(key, info.mode)
        self._file = io.FileIO(self._fd, "w")
        self._unflushed = 0

    def write(self, chunk: bytes) -> None:
        write_all(self._fd, chunk)
        self._unflushed += len(chunk)
        if self._unflushed >= _FLUSH_EVERY:  # keeps the last flush short, and the cache for others
            os.fdatasync(self._fd)
            self._unflushed = 0
        os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)  # also starts the write-back

    def finish(self) -> None:
        stamp(self._fd, self._info.mtime_ns, self._info.mode)
        os.fsync(self._fd)
        self._file.close()
        self._root.flush()

    def abandon(self) -> None:
        with suppress(OSError):
            self._file.close()
        self._root.discard(self._key)


def pages(root: Root, prefix: bytes) -> Iterator[list[Entry]]:
    """List a tree in pages, each in inode order, which is near the order on disk."""
    page: list[Entry] = []
    for entry in _walk(root, prefix):
        page.append(entry)
        if len(page) == _PAGE:
            yield sorted(page, key=_place)
            page = []
    if page:
        yield sorted(page, key=_place)


def _place(entry: Entry) -> int:
    return entry.info.place or 0


def _names(root: Root, key: bytes) -> Iterator[Entry]:
    """One directory. Its descriptor stays open while the walk is below it."""
    fd = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=root.directory(key))
    base = key + b"/" if key else b""
    try:
        with os.scandir(fd) as found:
            for item in found:
                name = os.fsencode(item.name)
                try:
                    info = Info(*root.facts(item.stat(follow_symlinks=False), fd, name))
                    target = os.readlink(name, dir_fd=fd) if info.kind == Kind.LINK else None
                except FileNotFoundError:
                    continue
                except OSError as error:
                    yield Entry(base + name, Info(0), error=error.strerror)
                else:
                    yield Entry(base + name, info, target)
    finally:
        os.close(fd)


def _walk(root: Root, prefix: bytes) -> Iterator[Entry]:
    stack = [(prefix, _names(root, prefix))]
    while stack:
        key, names = stack[-1]
        try:
            entry = next(names, None)
        except OSError as error:
            entry = None
            if error.errno != errno.ENOENT:
                yield Entry(key, Info(0, kind=Kind.DIRECTORY), error=error.strerror)
        if entry is None:
            stack.pop()
            continue
        yield entry
        if entry.info.kind == Kind.DIRECTORY:
            stack.append((entry.key, _names(root, entry.key)))
