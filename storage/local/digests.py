"""Hashes by name. The pool's processes load this file too, so it imports only the standard library."""

import hashlib
from typing import Protocol


class Hash(Protocol):
    def update(self, data: bytes | memoryview, /) -> None: ...

    def digest(self) -> bytes: ...


class _ByBlock:
    def __init__(self, algorithm: str, size: int) -> None:
        self._algorithm, self._size = algorithm, size
        self._whole = bytearray()
        self._open, self._room = hashlib.new(algorithm), size

    def update(self, data: bytes | memoryview, /) -> None:
        view = memoryview(data)
        while view:
            part, view = view[: self._room], view[self._room :]
            self._open.update(part)
            self._room -= len(part)
            if not self._room:
                self._whole += self._open.digest()
                self._open, self._room = hashlib.new(self._algorithm), self._size

    def digest(self) -> bytes:
        return bytes(self._whole) + (self._open.digest() if self._room < self._size else b"")


def new_hash(name: str) -> Hash:
    """A `hashlib` name; or one like `sha256/1048576`, for the digests of each run of so many bytes, joined."""
    algorithm, _, size = name.partition("/")
    return _ByBlock(algorithm, int(size)) if size else hashlib.new(name)


class Digests:
    """Hashes the same bytes by one algorithm, or by several with `+` between their names."""

    def __init__(self, algorithms: str, data: bytes = b"") -> None:
        self._each = [new_hash(name) for name in algorithms.split("+")]
        self.update(data)

    def update(self, chunk: bytes | memoryview) -> None:
        for each in self._each:
            each.update(chunk)

    def digest(self) -> bytes:
        return b"".join([each.digest() for each in self._each])
