"""A large version's block digests: the SHA-256 of each run of so many bytes.

They are taken from bytes that gave the version's own digest in the same read, and never change.
They say which part of a copy is sound; whether a copy is good is for the version's digest alone.
"""

import hashlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from sqlalchemy import select

from archops.core.catalogue import parts
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx

if TYPE_CHECKING:
    from archops.core.surroundings import Pace

_ALGORITHM = "sha256"
_LENGTH = 32
_FEW = 4096
"""Blocks double in size until a file has no more than this many, or they are `_GROWTH` times the least."""
_GROWTH = 16


class Blocks(NamedTuple):
    size: int
    """Of each block but the last."""
    digests: list[bytes]

    @classmethod
    def split(cls, size: int, joined: bytes) -> "Blocks":
        return cls(size, [joined[start : start + _LENGTH] for start in range(0, len(joined), _LENGTH)])


def digest(block: bytes) -> bytes:
    return hashlib.new(_ALGORITHM, block).digest()


def algorithm(size: int) -> str:
    """The name under which `hashing` gives the digests of blocks of this size, one after another."""
    return f"{_ALGORITHM}/{size}"


def size_for(file_size: int, pace: "Pace") -> int:
    """The size of a file's blocks; 0 if it gets none."""
    size = pace.block
    while size * _FEW < file_size and size < pace.block * _GROWTH:
        size *= 2
    return size if file_size > size else 0


def of(tx: Tx, version_id: int) -> Blocks | None:
    """None for a small version, and for an older one that no audit has read since."""
    b = parts.blocks.c
    row = tx.row(select(b.size, b.digests).where(b.version_id == version_id))
    return Blocks.split(*row) if row else None


def add(tx: Tx, taken: Mapping[int, tuple[int, bytes]]) -> None:
    """Record a block size and the joined digests, by version id, where a version has none yet."""
    if not taken:
        return
    kept = {row.id for row in tx.rows(select(t.version.c.id).where(among(t.version.c.id, list(taken))))}
    rows = [
        {"version_id": version_id, "size": size, "digests": joined}
        for version_id, (size, joined) in taken.items()
        if version_id in kept and len(joined) > _LENGTH
    ]
    tx.insert_new(parts.blocks, rows)
