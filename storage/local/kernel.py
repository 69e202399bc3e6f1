"""The system calls that Python lacks. The pool's processes load this too, so it imports only the standard library."""

import ctypes
import errno
import fcntl
import mmap
import os
import struct
from collections.abc import Callable, Sequence

_libc = ctypes.CDLL(None, use_errno=True)
_renameat2 = getattr(_libc, "renameat2", None)

_AIO = {"x86_64": (206, 209, 208), "aarch64": (0, 2, 4)}.get(os.uname().machine)
"""The numbers of io_setup, io_submit and io_getevents."""
_EXT4, _XFS = 0xEF53, 0x58465342
_XFS_GEOMETRY = 0x80705864
_REQUEST, _EVENT = struct.Struct("=Q12xIQQ24x"), struct.Struct("=Q8xq8x")
"""Of `iocb`: our number, the descriptor, the buffer and its length. Of `io_event`: that number, and the result."""
_PAGE, _DEPTH, _ROOM = 4096, 128, 4 << 20


def _check(result: int) -> None:
    if result:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def syncfs(fd: int) -> None:
    _check(_libc.syncfs(fd))


def rename(old_parent: int, old: bytes, new_parent: int, new: bytes) -> None:
    """Rename without replacing, by the best means that the file system has."""
    if _renameat2:
        try:
            return _check(_renameat2(old_parent, old, new_parent, new, 1))  # RENAME_NOREPLACE
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
                raise
    try:  # NFS
        os.link(old, new, src_dir_fd=old_parent, dst_dir_fd=new_parent, follow_symlinks=False)
        return os.unlink(old, dir_fd=old_parent)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOSYS, errno.ENOTSUP):
            raise
    try:  # no links either: only a writer other than archops could slip in between these calls
        os.stat(new, dir_fd=new_parent, follow_symlinks=False)
    except FileNotFoundError:
        return os.rename(old, new, src_dir_fd=old_parent, dst_dir_fd=new_parent)
    raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))


def _filesystem(fd: int) -> int | None:
    facts = (ctypes.c_long * 32)()
    return facts[0] if ctypes.sizeof(ctypes.c_long) == 8 and not _libc.fstatfs(fd, facts) else None


def volume_of(fd: int, parent: int) -> int:
    """A number for a file's file system that outlasts a reboot, where the system has one."""
    device = os.fstat(fd).st_dev
    if _filesystem(fd) == _XFS and os.fstat(parent).st_dev == device:
        try:  # its `f_fsid` is only the device number, which disks on two hosts can share
            return int.from_bytes(fcntl.ioctl(parent, _XFS_GEOMETRY, bytes(112))[64:72])  # half of the UUID
        except OSError:
            pass
    return os.fstatvfs(fd).f_fsid or device


def reads_directly(fd: int) -> bool:
    """Whether its file system is one on which `read_together` is known to pay."""
    return bool(_AIO) and _filesystem(fd) in (_EXT4, _XFS)


def _call(which: int, *arguments: int) -> int:
    assert _AIO
    return int(_libc.syscall(*map(ctypes.c_long, (_AIO[which], *arguments))))


class _Queue:
    def __init__(self) -> None:
        self._id = ctypes.c_long()
        _check(_call(0, _DEPTH, ctypes.addressof(self._id)))
        self._buffer = mmap.mmap(-1, _ROOM, mmap.MAP_PRIVATE)
        self._base = ctypes.addressof(ctypes.c_char.from_buffer(self._buffer))
        self._requests = ctypes.create_string_buffer(_REQUEST.size * _DEPTH)
        self._events = ctypes.create_string_buffer(_EVENT.size * _DEPTH)
        first = ctypes.addressof(self._requests)
        self._list = (ctypes.c_void_p * _DEPTH)(*range(first, first + len(self._requests), _REQUEST.size))
        self._flags = os.O_DIRECT | (os.O_NOATIME if os.geteuid() == 0 else 0)

    def read(self, files: Sequence[tuple[int, int]], into: dict[int, bytes]) -> int:
        """Take as many as fit, from the first on, and say how many that was."""
        places: list[tuple[int, int, int]] = []
        at = taken = 0
        for fd, size in files[:_DEPTH]:
            length = size + _PAGE & -_PAGE  # at least a byte more, so that growth shows
            if taken and at + length > _ROOM:
                break
            taken += 1
            try:
                fcntl.fcntl(fd, fcntl.F_SETFL, self._flags)
            except OSError:
                continue
            room = min(length, _ROOM)
            _REQUEST.pack_into(
                self._requests, len(places) * _REQUEST.size, len(places), fd, self._base + at, room
            )
            places.append((fd, at, size))
            at += room
        waiting = max(_call(1, self._id.value, len(places), ctypes.addressof(self._list)), 0)
        while waiting:
            count = _call(2, self._id.value, waiting, waiting, ctypes.addressof(self._events), 0)
            if count < 0 and ctypes.get_errno() == errno.EINTR:
                continue
            _check(count < 0)
            waiting -= count
            for number, result in _EVENT.iter_unpack(self._events[: count * _EVENT.size]):  # type: ignore[arg-type]
                fd, at, size = places[number]
                if result == size:
                    into[fd] = self._buffer[at : at + size]
        for fd, _, _ in places:
            if fd not in into:
                fcntl.fcntl(fd, fcntl.F_SETFL, 0)
        return taken


_idle: list[_Queue] = []


def read_alone(fd: int, size: int) -> bytes | None:
    """A whole file, past the cache. With None it is still at its start, to be read in the ordinary way."""
    with mmap.mmap(-1, size + _PAGE & -_PAGE, mmap.MAP_PRIVATE) as pages:
        try:
            fcntl.fcntl(fd, fcntl.F_SETFL, os.O_DIRECT)
            if os.preadv(fd, [pages], 0) == size:
                return pages[:size]
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
    fcntl.fcntl(fd, fcntl.F_SETFL, 0)
    return None


def read_together(files: Sequence[tuple[int, int]], tick: Callable[[], None]) -> dict[int, bytes]:
    """Read whole files, each given as a descriptor and a size, past the cache. Give their bytes by descriptor.

    The disk gets all requests at once and can merge those of neighbours, which halves the kernel's work.
    One that fails is left out, to be read alone: the bad sector may be a neighbour's.
    """
    found: dict[int, bytes] = {}
    try:
        queue = _idle.pop() if _idle else _Queue()
        while files:
            tick()
            files = files[queue.read(files, found) :]
    except (OSError, IndexError):  # a queue that broke may have reads under way, and is never used again
        return found
    _idle.append(queue)
    return found
