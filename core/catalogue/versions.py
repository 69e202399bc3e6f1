"""Versions with their copies, as operations see them."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Text, and_, or_, select, type_coerce

from archops.core import health
from archops.core.catalogue import dialect
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.storage.contract import Info, Key
from archops.storage.layout import plain_key, private_key


class Copy(NamedTuple):
    store_id: int
    verdict: str
    unreadable: int
    retiring: bool
    place: int | None
    id: int
    key: Key
    moving_to: Key | None
    mtime_ns: int | None
    stamp: int

    def edited(self, info: Info) -> bool:
        """Whether its mtime has moved on, so that different bytes may be somebody's edit."""
        return self.mtime_ns is not None and info.mtime_ns != self.mtime_ns


@dataclass(slots=True, eq=False)
class Version:
    """`id` is 0, and `digest` may be empty, until a new version has been read and recorded."""

    id: int
    file_id: int
    collection_id: int
    path: bytes
    number: int
    size: int
    algorithm: str
    digest: bytes
    mtime_ns: int | None
    mode: int | None
    superseded_at: float | None = None
    job_id: int | None = None
    """The job that entered it."""
    plain: Key = b""
    copies: dict[int, Copy] = field(default_factory=dict)
    """By store id."""
    block: int = 0
    """Of a new version: the size of the blocks whose digests its read is to leave in `blocks`."""
    blocks: bytes = b""
    aside: bool = False
    """Whether new copies go under .archops/ even though it is current."""
    _marks: health.Marks | None = None

    @property
    def private(self) -> Key:
        return private_key(self.plain, self.number, self.digest)

    @property
    def marks(self) -> health.Marks:
        """As they were when it was loaded."""
        if self._marks is None:
            self._marks = health.marks(health.pattern(sorted([copy[:5] for copy in self.copies.values()])))
        return self._marks

    def event(self, tx: Tx, kind: str, message: str, store_id: int | None, severity: str = "info") -> None:
        tx.event(
            kind, message, severity,
            store_id=store_id, collection_id=self.collection_id, file_id=self.file_id or None, path=self.path,
        )  # fmt: skip


_f, _v, _c = t.file.c, t.version.c, t.copy.c
_VERSIONS = select(
    _v.id, _v.file_id, _f.collection_id, _f.path, _v.number, _v.size, _v.algorithm, _v.digest,
    _v.mtime_ns, _v.mode, _v.superseded_at, _v.job_id, *(_c[name] for name in Copy._fields),
).select_from(t.version.join(t.file).outerjoin(t.copy))  # fmt: skip


def load(tx: Tx, *conditions: ColumnElement[bool]) -> dict[int, Version]:
    """The versions that match, by id. A condition on copies narrows the copies too."""
    found: dict[int, Version] = {}
    collections = tx.estate.collections
    for row in tx.rows(_VERSIONS.where(*conditions)):
        if (version := found.get(row[0])) is None:
            version = found[row[0]] = Version(*row[:12])
            version.plain = plain_key(collections[version.collection_id].name, version.path)
        if row[12] is not None:
            version.copies[row[12]] = Copy._make(row[12:])
    return found


def by_id(tx: Tx, ids: Sequence[int], *conditions: ColumnElement[bool]) -> dict[int, Version]:
    return load(tx, among(_v.id, ids), *conditions) if ids else {}


def below(column: ColumnElement[Any], directory: bytes) -> ColumnElement[bool]:
    """Paths inside a directory, as a range that an index serves: `0` follows `/`."""
    return and_(column > directory + b"/", column < directory + b"0")


def at_or_below(column: ColumnElement[Any], paths: Sequence[bytes]) -> ColumnElement[bool]:
    return or_(column.in_(paths), *(below(column, path) for path in paths))


def path_has(column: ColumnElement[Any], word: str) -> ColumnElement[bool]:
    """A plain word matches in any case; another, byte for byte."""
    if word.isascii() and "\\" not in word:
        return type_coerce(dialect.as_text(column), Text).icontains(word, autoescape=True)
    return dialect.position(column, os.fsencode(word)) > 0


def parents(path: bytes) -> Iterator[bytes]:
    while path := path.rpartition(b"/")[0]:
        yield path
