"""File operations on batches, below a root whose marker was checked, following no link.

The pool's processes load this file by itself, so it imports only `digests`, `kernel` and the
standard library. A result is a plain value; a failure is an errno or one of the codes below.
"""

import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from archops.storage.local.digests import Digests
from archops.storage.local.kernel import read_alone, read_together, reads_directly, rename, syncfs, volume_of

CHANGED = -1
LARGE = 1 << 20
"""Files above this size are streamed by the caller; the rest travel whole."""

_WHOLE_BUDGET = 24 << 20
_READ_AHEAD = 128
_OPEN_DIRECTORIES = 64
_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # a FIFO must not block the open
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG, errno.EILSEQ, errno.EINVAL)
_LATEST = 9 * 10**18  # the year 2255: a later mtime does not fit the catalogue's 64 bits
_KINDS = {stat.S_IFREG: 0, stat.S_IFDIR: 1, stat.S_IFLNK: 2}

Facts = tuple[int, int, int, int, int, int, bool]
"""The fields of `contract.Info`."""
_Whole = tuple[bytes, bytes | memoryview, int | None, int | None]
"""A key, its bytes, an mtime and a mode."""


def _mtime(s: os.stat_result) -> int:
    return at if -_LATEST < (at := s.st_mtime_ns) < _LATEST else _LATEST if at > 0 else -_LATEST


def write_all(fd: int, data: bytes | memoryview) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(fd, view) :]


def stamp(fd: int, mtime_ns: int | None, mode: int | None) -> None:
    """Set the mtime and mode, where the file system has them."""
    try:
        if mtime_ns is not None:
            os.utime(fd, ns=(mtime_ns, mtime_ns))
        if mode is not None:
            os.fchmod(fd, mode)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise


def _hasher(algorithms: str) -> Callable[[bytes], Any]:
    return getattr(hashlib, algorithms, None) or (lambda data: Digests(algorithms, data))


class Root:
    """An open store. All goes through one descriptor, so an unmount cannot redirect a write."""

    def __init__(self, path: bytes, store_id: str | None, has_syncfs: bool) -> None:
        self.tick: Callable[[], None] = lambda: None
        self._directories: dict[bytes, int] = {}
        self._dirty: set[bytes] = set()
        self._volumes: dict[int, int] = {}
        self._syncfs = has_syncfs
        self._strict = store_id is None  # a user's tree, where any sign of change counts
        self.fd = -1
        self.fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        if store_id is not None:
            with open(self.open(b".archops/store.json")[0], "rb") as marker:
                if f'"{store_id}"'.encode() not in marker.read(4096):
                    raise OSError(errno.EBADMSG, "wrong marker")

    def __del__(self) -> None:
        self._forget()
        if self.fd >= 0:
            os.close(self.fd)

    def _forget(self) -> None:
        while self._directories:
            os.close(self._directories.popitem()[1])

    def directory(self, key: bytes, create: bool = False) -> int:
        """A descriptor that stays valid until the next call but one."""
        if not key:
            return self.fd
        if (fd := self._directories.pop(key, None)) is None:
            if len(self._directories) >= _OPEN_DIRECTORIES:
                os.close(self._directories.pop(next(iter(self._directories))))
            fd = self._descend(key, create)
        self._directories[key] = fd
        return fd

    def _descend(self, key: bytes, create: bool) -> int:
        fd = os.dup(self.fd)
        try:
            parts = key.split(b"/")
            for depth, part in enumerate(parts):
                if part in (b"", b".", b".."):
                    raise OSError(errno.EINVAL, "not a key")
                try:
                    inner = os.open(part, _DIRECTORY, dir_fd=fd)
                except FileNotFoundError:
                    if not create:
                        raise
                    try:  # noqa: SIM105
                        os.mkdir(part, dir_fd=fd)
                    except FileExistsError:
                        pass
                    inner = os.open(part, _DIRECTORY, dir_fd=fd)
                if create:  # even if another process made it: that one may not have flushed yet
                    self._dirty.add(b"/".join(parts[:depth]))
                fd, outer = inner, fd
                os.close(outer)
        except BaseException:
            os.close(fd)
            raise
        return fd

    def locate(self, key: bytes, create: bool = False) -> tuple[int, bytes]:
        parent, _, name = key.rpartition(b"/")
        if name in {b"", b".", b".."} or key[0] == 47 or 0 in key:
            raise OSError(errno.EINVAL, "not a key")
        if create:
            self._dirty.add(parent)
        return self.directory(parent, create), name

    def make(self, key: bytes, action: Callable[[int, bytes], Any]) -> Any:
        """Do what adds the name `key`, again if a delete has just pruned its directory."""
        for _ in range(4):
            try:
                return action(*self.locate(key, create=True))
            except FileNotFoundError:
                self._forget()
        return action(*self.locate(key, create=True))

    def facts(self, s: os.stat_result, parent: int, name: bytes) -> Facts:
        if (volume := self._volumes.get(s.st_dev)) is None:  # st_dev itself can change at a reboot
            fd = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=parent)
            try:
                volume = self._volumes[s.st_dev] = volume_of(fd, parent)
            finally:
                os.close(fd)
        place = (volume * 0x9E3779B97F4A7C15 + s.st_ino) & 0x7FFFFFFFFFFFFFFF
        kind = _KINDS.get((mode := s.st_mode) & 0o170000, 3)
        return s.st_size, _mtime(s), mode & 0o7777, kind, s.st_ctime_ns, place, s.st_nlink > 1

    def open(self, key: bytes) -> tuple[int, Facts]:
        parent, name = self.locate(key)
        fd = os.open(name, _READ, dir_fd=parent)
        try:
            facts = self.facts(os.fstat(fd), parent, name)
            if facts[3]:
                raise OSError(errno.ENOENT, "not a file")
        except OSError:
            os.close(fd)
            raise
        return fd, facts

    def create(self, key: bytes, mode: int | None) -> int:
        first = 0o666 if mode is None else 0o600
        fd: int = self.make(key, lambda parent, name: os.open(name, _CREATE, first, dir_fd=parent))
        return fd

    def unchanged(self, fd: int, facts: Facts, length: int) -> bool:
        s = os.fstat(fd)
        same = s.st_size == facts[0] == length and _mtime(s) == facts[1]
        return same and not (self._strict and s.st_ctime_ns != facts[4])

    def flush(self, everything: bool = False) -> None:
        """Make the changed directories durable, or the whole file system in one call."""
        dirty, self._dirty = self._dirty, set()
        if everything or (self._syncfs and len(dirty) > 16):
            syncfs(self.fd)
            return
        for key in sorted(dirty, reverse=True):
            self.tick()
            try:
                os.fsync(self.directory(key))
            except OSError as error:
                if error.errno not in (*_ABSENT, errno.ENOTSUP):  # pruned, or has no such call
                    raise

    def _each(self, action: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        results, tick = [], self.tick
        for item in items:
            tick()
            try:
                results.append(action(item))
            except OSError as error:
                results.append(error.errno or errno.EIO)
        return results

    def _durably(self, results: list[Any], everything: bool = False) -> list[Any]:
        try:
            self.flush(everything)
        except OSError as error:
            return [result if isinstance(result, int) else error.errno for result in results]
        return results

    def _in_bulk(self, count: int) -> bool:
        return self._syncfs and count > 8

    def exists(self, keys: Sequence[bytes]) -> list[Facts | int | None]:
        def look(key: bytes) -> Facts | None:
            try:
                parent, name = self.locate(key)
                return self.facts(os.stat(name, dir_fd=parent, follow_symlinks=False), parent, name)
            except OSError as error:
                if error.errno in _ABSENT:
                    return None
                raise

        return self._each(look, keys)

    def _read(self, keys: Sequence[bytes], flush: bool, budget: float) -> Iterator[Any]:
        """Yield (bytes, facts) from the medium; None in place of bytes that must be streamed."""

        def request(key: bytes) -> tuple[int, Facts]:
            nonlocal budget
            fd, facts = self.open(key)
            if facts[0] > LARGE or facts[0] > budget:
                os.close(fd)
                return -1, facts
            budget -= facts[0]
            try:
                if flush:
                    os.fsync(fd)  # DONTNEED skips dirty pages, so the read would only check memory
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
                if not direct:
                    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_WILLNEED)
            except OSError:
                os.close(fd)
                raise
            return fd, facts

        def collect(opened: tuple[int, Facts] | int) -> Any:
            if isinstance(opened, int):
                return opened
            fd, facts = opened
            if fd < 0:
                return None, facts
            try:
                if (data := ready.get(fd)) is None and direct:
                    data = read_alone(fd, facts[0])
                if data is None:
                    data = os.read(fd, facts[0] + 1)
                while len(data) < facts[0] and (more := os.read(fd, facts[0])):
                    data += more
                return (data, facts) if self.unchanged(fd, facts, len(data)) else CHANGED
            finally:
                os.close(fd)

        direct = reads_directly(self.fd)  # pages that a program has mapped cannot be dropped
        for start in range(0, len(keys), _READ_AHEAD):
            window = self._each(request, keys[start : start + _READ_AHEAD])
            sizes = [(each[0], each[1][0]) for each in window if not isinstance(each, int) and each[0] >= 0]
            ready = read_together(sizes, self.tick) if direct and len(keys) > 8 else {}
            yield from self._each(collect, window)

    def get(self, keys: Sequence[bytes]) -> list[Any]:
        return list(self._read(keys, False, _WHOLE_BUDGET))

    def checksum(self, items: Sequence[tuple[bytes, str]], flush: bool) -> list[Any]:
        if flush:
            folders = {key[: key.rfind(b"/") + 1] for key, _ in items}
            self._dirty.update(key[:i] for key in folders for i, c in enumerate(key) if c == 47)
            self._dirty.add(b"")
            try:
                self.flush(self._in_bulk(len(items)))
            except OSError as error:
                return [error.errno] * len(items)
        one_by_one = flush and not self._in_bulk(len(items))
        results, hashers = [], {name: _hasher(name) for name in {name for _, name in items}}
        for (_, algorithm), read in zip(
            items, self._read([key for key, _ in items], one_by_one, float("inf")), strict=True
        ):
            whole = not isinstance(read, int) and read[0] is not None
            results.append((hashers[algorithm](read[0]).digest(), read[1]) if whole else read)
        return results

    def save(self, items: Sequence[_Whole]) -> list[int | None]:
        in_bulk = self._in_bulk(len(items))

        def write(item: _Whole) -> None:
            key, data, mtime_ns, mode = item
            fd = self.create(key, mode)
            try:
                try:
                    write_all(fd, data)
                    stamp(fd, mtime_ns, mode)
                    if not in_bulk:
                        os.fsync(fd)
                finally:
                    os.close(fd)
            except OSError:
                self.discard(key)
                raise

        return self._durably(self._each(write, items), in_bulk)

    def discard(self, key: bytes) -> None:
        """Remove a file that this same operation began and could not finish."""
        try:
            parent, name = self.locate(key)
            os.unlink(name, dir_fd=parent)
        except OSError:
            pass

    def rename(self, items: Sequence[tuple[bytes, bytes]]) -> list[int | None]:
        def move(item: tuple[bytes, bytes]) -> None:
            self.make(item[1], lambda parent, name: rename(*self.locate(item[0]), parent, name))
            self._dirty.add(item[0].rpartition(b"/")[0])

        results = self._durably(self._each(move, items))
        self._prune([old for old, _ in items])
        return results

    def delete(self, items: Sequence[tuple[bytes, tuple[int, int | None] | None]]) -> list[int | None]:
        def remove(item: tuple[bytes, tuple[int, int | None] | None]) -> int | None:
            key, expect = item
            try:
                parent, name = self.locate(key)
                if expect:
                    s = os.stat(name, dir_fd=parent, follow_symlinks=False)
                    if s.st_size != expect[0] or expect[1] not in (None, _mtime(s)):
                        return CHANGED
                os.unlink(name, dir_fd=parent)
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise
            self._dirty.add(key.rpartition(b"/")[0])
            return None

        results = self._durably(self._each(remove, items))
        self._prune([key for key, _ in items])
        return results

    def _prune(self, keys: Sequence[bytes]) -> None:
        """Remove the directories that held these keys and are now empty."""
        for key in sorted({key.rpartition(b"/")[0] for key in keys}, reverse=True):
            try:
                while key:
                    parent, name = self.locate(key)
                    os.rmdir(name, dir_fd=parent)
                    key = key.rpartition(b"/")[0]
            except OSError:
                pass

    def link(self, items: Sequence[tuple[bytes, bytes, int]]) -> list[int | None]:
        """Make symbolic links; one that already has the right target is fine."""

        def symlink(item: tuple[bytes, bytes, int]) -> None:
            key, target, mtime_ns = item
            parent, name = self.locate(key, create=True)
            try:
                os.symlink(target, name, dir_fd=parent)
            except FileExistsError:
                is_link = stat.S_ISLNK(os.stat(name, dir_fd=parent, follow_symlinks=False).st_mode)
                if not is_link or os.readlink(name, dir_fd=parent) != target:
                    raise
            os.utime(name, ns=(mtime_ns, mtime_ns), dir_fd=parent, follow_symlinks=False)

        return self._durably(self._each(symlink, items))

    def mkdir(self, items: Sequence[tuple[bytes, int | None, int | None]]) -> list[int | None]:
        return self._durably(self._each(lambda item: stamp(self.directory(item[0], True), *item[1:]), items))

    def space(self, _: Sequence[None]) -> list[tuple[int, int, bool]]:
        s = os.fstatvfs(self.fd)
        return [(s.f_blocks * s.f_frsize, s.f_bavail * s.f_frsize, not s.f_flag & os.ST_RDONLY)]
