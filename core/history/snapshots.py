"""A collection's snapshots, its files as of any time, and what differs between two times."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Select, func, or_, select

from archops.core.catalogue import serving as s
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.errors import Absent
from archops.storage.names import printable

_s, _f, _v = s.snapshot.c, t.file.c, t.version.c
_later = t.version.alias()
LATEST = ~select(_later.c.id).where(_later.c.file_id == _v.file_id, _later.c.number > _v.number).exists()
"""Of a version: it is its file's last, whether or not the file was deleted since."""


@dataclass(frozen=True)
class Snapshot:
    number: int
    at: float
    author: str
    message: str
    added: int
    changed: int
    deleted: int


@dataclass(frozen=True)
class FileVersion:
    id: str
    """The file's."""
    collection: str
    path: bytes
    version: int
    size: int
    algorithm: str
    digest: str
    mtime_ns: int | None
    mode: int | None
    media_type: str | None
    created_at: float
    superseded_at: float | None
    health: str


@dataclass(frozen=True)
class Difference:
    path: bytes
    change: str
    """`added`, `changed` or `deleted`."""
    before: FileVersion | None
    after: FileVersion | None


def live(table: Any, moment: float | None) -> list[ColumnElement[bool]]:
    """Conditions for the versions or tree entries that were current at that time, or are now."""
    if moment is None:
        return [table.c.superseded_at.is_(None)]
    return [
        table.c.created_at <= moment,
        or_(table.c.superseded_at.is_(None), table.c.superseded_at > moment),
    ]


def note(tx: Tx, collection_id: int, **counts: int) -> int:
    """Enter a change in the snapshot of the job that makes it, and give the snapshot's number."""
    here = _s.collection_id == collection_id
    grown = s.snapshot.update().where(here, _s.job_id == tx.job_id).returning(_s.number)
    if number := tx.value(grown.values(at=tx.now, **{name: _s[name] + n for name, n in counts.items()})):
        return int(number)
    job = tx.row(select(t.job.c.title, t.job.c.params).where(t.job.c.id == tx.job_id))
    number = (tx.value(select(func.max(_s.number)).where(here)) or 0) + 1
    facts = {"at": tx.now, "author": tx.actor, "message": printable(job.params.get("message") or job.title)}
    tx.run(
        s.snapshot.insert().values(
            collection_id=collection_id, number=number, job_id=tx.job_id, **facts, **counts
        )
    )
    return int(number)


def page(tx: Tx, collection: str, limit: int, before: int | None = None) -> list[Snapshot]:
    """The newest first."""
    query = select(_s.number, _s.at, _s.author, _s.message, _s.added, _s.changed, _s.deleted)
    query = query.where(_s.collection_id == tx.estate.collection(collection).id)
    query = query if before is None else query.where(_s.number < before)
    return [Snapshot(*row) for row in tx.rows(query.order_by(_s.number.desc()).limit(limit))]


def moment(tx: Tx, collection: str, number: int) -> float:
    """The time of a snapshot. Number 0 is the empty collection."""
    found = page(tx, collection, 1, number + 1) if 0 < number < 2**31 - 1 else []
    if number and not (found and found[0].number == number):
        raise Absent(
            f'collection "{collection}" has no snapshot {number}. See them with: archops history list'
        )
    return found[0].at if number else 0.0


def query(*conditions: ColumnElement[bool]) -> Select[Any]:
    columns = [
        _f.uid, _f.collection_id, _f.path, _v.number, _v.size, _v.algorithm, _v.digest, _v.mtime_ns, _v.mode,
        _v.media_type, _v.created_at, _v.superseded_at, t.spread.c.pattern, _v.file_id,
    ]  # fmt: skip
    joined = t.file.join(t.version).join(t.spread, t.spread.c.id == _v.spread_id)
    return select(*columns).select_from(joined).where(*conditions)


def described(tx: Tx, row: Any) -> FileVersion:
    """From a row of `query`."""
    name, health = (
        tx.estate.collections[row.collection_id].name,
        tx.estate.danger(row.collection_id, row.pattern),
    )
    fields: list[Any] = [row.uid, name, *row[2:6], row.digest.hex(), *row[7:12], health[0].word]
    return FileVersion(*fields)


def versions(
    tx: Tx, collection: str, *conditions: ColumnElement[bool], limit: int | None = None
) -> list[FileVersion]:
    """By path, and for one path the newest first."""
    found = query(_f.collection_id == tx.estate.collection(collection).id, *conditions)
    return [described(tx, row) for row in tx.rows(found.order_by(_f.path, _v.number.desc()).limit(limit))]


def compare(
    tx: Tx, collection: str, then: float, now: float | None, limit: int, after: bytes = b""
) -> tuple[list[Difference], bytes | None]:
    """One page of the files that differ between two times; and the path after which the next begins."""
    low, high = sorted((then, tx.now + 1e9 if now is None else now))
    touched = or_(*((column > low) & (column <= high) for column in (_v.created_at, _v.superseded_at)))
    here = _f.collection_id == tx.estate.collection(collection).id, _f.path > after
    moved = select(_f.path).where(*here, select(_v.id).where(_v.file_id == _f.id, touched).exists())
    paths = [row.path for row in tx.rows(moved.order_by(_f.path).limit(limit))]
    old, new = (
        {v.path: v for v in versions(tx, collection, among(_f.path, paths), *live(t.version, at))}
        for at in (then, now)
    )
    found = [
        Difference(path, "changed" if a and b else "added" if b else "deleted", a, b)
        for path, a, b in ((path, old.get(path), new.get(path)) for path in paths)
        if (a and a.digest) != (b and b.digest)
    ]
    return found, paths[-1] if len(paths) == limit else None
