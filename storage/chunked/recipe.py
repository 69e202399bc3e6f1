"""A recipe lists a file's chunks. Its lines are of one length, so a reader can seek, and rot spoils only one."""

import hashlib
import io
import os
import re
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from archops.storage.contract import Info, Key
from archops.storage.layout import PRIVATE
from archops.storage.local.syscalls import CHANGED, Root

RECIPES = PRIVATE + b"/recipes"

_HEAD = b"archops recipe 1\n"
_LINE, _LINE_LENGTH = re.compile(rb"([0-9a-f]{64}) (\d{15}) (\d{7})\n"), 89
_END, _END_LENGTH = re.compile(rb"end (\d{15}) [0-9a-f]{64}\n"), 85
_NAME = re.compile(rb"[0-9a-f]{64}")
_SEAL_LENGTH = 65
_PAGE = 1024 * _LINE_LENGTH


def place_of(key: Key) -> Key:
    return RECIPES + b"/" + key if key else RECIPES


class Line(NamedTuple):
    name: bytes
    """The chunk's SHA-256, in hexadecimal."""
    start: int
    length: int


class Text:
    """Gives the text of a new recipe, piece by piece."""

    def __init__(self) -> None:
        self._size, self._seal, self._pending = 0, hashlib.sha256(), bytearray(_HEAD)

    def add(self, name: bytes, length: int) -> None:
        self._pending += b"%s %015d %07d\n" % (name, self._size, length)
        self._size += length

    def so_far(self) -> bytes:
        text, self._pending = bytes(self._pending), bytearray()
        self._seal.update(text)
        return text

    def rest(self) -> bytes:
        self._pending += b"end %015d " % self._size
        return self.so_far() + self._seal.hexdigest().encode() + b"\n"


class Recipe:
    """An open recipe, read from the medium. Only an I/O error raises: damage just gives less."""

    def __init__(self, root: Root, key: Key) -> None:
        self._root = root
        self._fd, self._facts = root.open(place_of(key))
        self._file = io.FileIO(self._fd)
        os.posix_fadvise(self._fd, 0, 0, os.POSIX_FADV_DONTNEED)
        self.own = Info(*self._facts)
        """Of the recipe itself."""
        self._count = max(self.own.size - len(_HEAD), 0) // _LINE_LENGTH

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def info(self) -> Info:
        """Of the file that it stands for."""
        if end := _END.fullmatch(os.pread(self._fd, _END_LENGTH, max(self.own.size - _END_LENGTH, 0))):
            return self.own._replace(size=int(end[1]))
        last = self._line(self._count - 1) if self._count else None
        return self.own._replace(size=last.start + last.length if last else 0)

    def _line(self, number: int) -> Line | None:
        return next(_parse(os.pread(self._fd, _LINE_LENGTH, len(_HEAD) + number * _LINE_LENGTH)), None)

    def lines(self, start: int = 0) -> Iterator[Line]:
        """Those that can be made out, from the one that holds the byte `start`, or from before it."""

        def begins(number: int) -> int:
            return line.start if (line := self._line(number)) else start + 1

        first = max(bisect_right(range(self._count), start, key=begins) - 1, 0) if start else 0
        for offset in range(len(_HEAD) + first * _LINE_LENGTH, self.own.size, _PAGE):
            yield from _parse(os.pread(self._fd, _PAGE, offset))

    def names(self) -> Iterator[list[bytes]]:
        """In pages, all that looks like a chunk's name, however damaged the text around it is."""
        for offset in range(0, self.own.size, _PAGE):
            yield _NAME.findall(os.pread(self._fd, _PAGE + _LINE_LENGTH, offset))

    def intact(self) -> bool:
        seal, sealed = hashlib.sha256(), max(self.own.size - _SEAL_LENGTH, 0)
        for offset in range(0, sealed, _PAGE):
            seal.update(os.pread(self._fd, min(_PAGE, sealed - offset), offset))
        return os.pread(self._fd, _SEAL_LENGTH, sealed) == seal.hexdigest().encode() + b"\n"

    def must_be_unchanged(self) -> None:
        """Once it is deleted its chunks may go too, and their absence is no damage."""
        if not (os.fstat(self._fd).st_nlink and self._root.unchanged(self._fd, self._facts, self.own.size)):
            raise OSError(CHANGED, "changed")


def _parse(text: bytes) -> Iterator[Line]:
    for offset in range(0, len(text), _LINE_LENGTH):
        if found := _LINE.match(text, offset):
            yield Line(found[1], int(found[2]), int(found[3]))
