"""Finds files, a page at a time, and tells all that is known of one."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, select

from archops.core import blocks, damage, events, health
from archops.core.catalogue import census
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import at_or_below, load, path_has
from archops.core.errors import Refused, unknown
from archops.core.health import Health, Mark
from archops.core.results import Event
from archops.storage.names import printable

_f, _v, _c = t.file.c, t.version.c, t.copy.c
_CURRENT = select(_v.id).where(_v.file_id == _f.id, _v.superseded_at.is_(None)).exists().label("current")
_WORST_FIRST = (Mark.CORRUPT, Mark.MISSING, Mark.UNREADABLE, Mark.RETIRING, Mark.TWIN, Mark.OK)
HEALTHS = tuple(state.word for state in Health)


@dataclass(frozen=True)
class FileFilter:
    collection: str | None = None
    path: str | None = None
    """A file, or a directory with all below it."""
    digest: str | None = None
    """The first hexadecimal digits of any version's digest."""
    health: str | None = None
    store: str | None = None
    words: str = ""
    """Each must be in the path."""

    def spreads(self, tx: Tx) -> list[census.Spread]:
        estate = tx.estate
        if self.health not in (None, *HEALTHS):
            raise unknown("health", self.health or "", HEALTHS)
        store = self.store and estate.store(self.store).id
        return [
            spread
            for spread in census.of_files(
                tx, estate.collection(self.collection).id if self.collection else None
            )
            if self.health in (None, estate.danger(spread.collection_id, spread.pattern)[0].word)
            and (not store or any(store in marks for marks in health.each_version(spread.pattern)))
        ]

    def conditions(self) -> list[ColumnElement[bool]]:
        found = [path_has(_f.path, word) for word in self.words.split()]
        if self.path:
            found.append(at_or_below(_f.path, [os.fsencode(self.path).strip(b"/")]))
        if self.digest:
            if not re.fullmatch(r"[0-9a-fA-F]{4,128}", self.digest):
                raise Refused("a digest is 4 or more hexadecimal digits.")
            low, high = (bytes.fromhex(self.digest + pad * (len(self.digest) % 2)) for pad in "0f")
            found.append(_f.id.in_(select(_v.file_id).where(_v.digest.between(low, high + b"\xff" * 64))))
        return found


class FileRow(NamedTuple):
    """A file; or in a listing, with no id, a directory or (with no path) a collection."""

    collection: str
    path: bytes
    id: int = 0
    size: int = 0
    health: str = ""
    marks: Mapping[str, Mark] = {}
    """By store: how its worst copy of this file stands."""
    cursor: Any = None
    """Pass it as `after` for the rows that follow."""
    deleted: bool = False
    """Whether it has only earlier versions."""


def _row(tx: Tx, collection_id: int, pattern: str, found: Any, cursor: Any) -> FileRow:
    estate, worst = tx.estate, {}
    each = [pair for marks in health.each_version(pattern) for pair in marks.items()]
    for store_id, mark in sorted(each, key=lambda pair: -_WORST_FIRST.index(pair[1])):
        worst[estate.stores[store_id].name] = mark
    state = estate.danger(collection_id, pattern)[0].word
    return FileRow(
        estate.collections[collection_id].name,
        found.path,
        found.id,
        found.size,
        state,
        worst,
        cursor,
        not found.current,
    )


def find(tx: Tx, wanted: FileFilter, limit: int, after: Any = None) -> list[FileRow]:
    """The files that match, the most endangered first."""
    rows: list[FileRow] = []
    for spread in wanted.spreads(tx):
        rank = tx.estate.danger(spread.collection_id, spread.pattern), spread.id
        if len(rows) == limit or (after and rank < after[0]):
            continue
        query = select(_f.id, _f.path, _f.size, _CURRENT).where(
            _f.spread_id == spread.id, *wanted.conditions()
        )
        query = query.where(_f.id > (after[1] if after and rank == after[0] else 0)).order_by(_f.id)
        for found in tx.rows(query.limit(limit - len(rows))):
            rows.append(_row(tx, spread.collection_id, spread.pattern, found, (rank, found.id)))
    return rows


def count(tx: Tx, wanted: FileFilter) -> int | None:
    """How many files match, where the totals tell."""
    return None if wanted.conditions() else sum(spread.members for spread in wanted.spreads(tx))


def listing(tx: Tx, collection: str | None, directory: bytes, limit: int, after: Any = None) -> list[FileRow]:
    """One directory by name, or with no collection the collections. It skips over what is below."""
    if collection is None:
        return [row for row in collections(tx) if after is None or row.collection > after][:limit]
    collection_id, prefix = tx.estate.collection(collection).id, directory + b"/" if directory else b""
    query = select(_f.id, _f.path, _f.size, _CURRENT, t.spread.c.pattern).join(
        t.spread, t.spread.c.id == _f.spread_id
    )
    query = query.where(
        _f.collection_id == collection_id, *([_f.path < directory + b"0"] if directory else [])
    )
    rows: list[FileRow] = []
    start, step = after or prefix, 1
    while len(rows) < limit and (
        page := tx.rows(query.where(_f.path >= start).order_by(_f.path).limit(step))
    ):
        step = min(step * 8, limit)
        for found in page:
            name, inside, _ = found.path[len(prefix) :].partition(b"/")
            start = prefix + name + (b"0" if inside else b"\0")
            if inside:
                rows.append(FileRow(collection, prefix + name, cursor=start))
                step = 1
                break
            rows.append(_row(tx, collection_id, found.pattern, found, start))
    return rows[:limit]


def collections(tx: Tx) -> list[FileRow]:
    def worst(each: CollectionFacts) -> str:
        return "lost" if each.lost else "at_risk" if each.at_risk else "healthy"

    return [FileRow(c.name, b"", size=c.bytes, health=worst(c), cursor=c.name) for c in collection_facts(tx)]


@dataclass(frozen=True)
class CollectionFacts:
    name: str
    owner: str
    level: str
    demand: str
    archivable: bool
    files: int
    bytes: int
    at_risk: int
    lost: int


def collection_facts(tx: Tx) -> list[CollectionFacts]:
    """By name."""
    files: dict[int, Counter[Health]] = defaultdict(Counter)
    size: Counter[int] = Counter()
    for spread in census.of_files(tx):
        files[spread.collection_id][tx.estate.danger(spread.collection_id, spread.pattern)[0]] += (
            spread.members
        )
        size[spread.collection_id] += spread.bytes
    return [
        CollectionFacts(
            c.name, c.owner, c.level_name, health.demand(c.level), c.archivable, files[c.id].total(), size[c.id],
            files[c.id][Health.AT_RISK], files[c.id][Health.LOST],
        )
        for c in sorted(tx.estate.collections.values(), key=lambda each: each.name)
    ]  # fmt: skip


@dataclass(frozen=True)
class CopyFacts:
    store: str
    key: bytes
    verdict: str
    verdict_at: float
    good: bool
    remark: str | None
    damaged: Sequence[tuple[int, int]] = ()
    """Where a corrupt copy's damage was located: each run's first byte, and the byte after its last."""


@dataclass(frozen=True)
class DigestFacts:
    algorithm: str
    digest: str
    supplied: bool


@dataclass(frozen=True)
class VersionFacts:
    number: int
    size: int
    algorithm: str
    digest: str
    mtime_ns: int | None
    created_at: float
    superseded_at: float | None
    health: str
    copies: Sequence[CopyFacts]
    further: Sequence[DigestFacts] = ()
    block_size: int | None = None
    """Set if it has block digests."""


@dataclass(frozen=True)
class FileFacts:
    id: str
    collection: str
    path: bytes
    level: str
    health: str
    versions: Sequence[VersionFacts]
    """The newest first."""
    history: Sequence[Event]


def facts(tx: Tx, collection: str, path: bytes) -> FileFacts:
    estate, owner = tx.estate, tx.estate.collection(collection)
    if not (file := tx.row(t.file.select().where(_f.collection_id == owner.id, _f.path == path))):
        raise Refused(
            f'collection "{collection}" has no file "{printable(path)}". Search with: archops files WORD'
        )
    versions = []
    for version in sorted(load(tx, _v.file_id == file.id).values(), key=lambda version: -version.number):
        copies, good = [], estate.good(version.marks)
        cut = blocks.of(tx, version.id)
        located = damage.recorded(tx, [copy.id for copy in version.copies.values()])
        for row in tx.rows(t.copy.select().where(_c.version_id == version.id).order_by(_c.store_id)):
            view, mark = estate.stores[row.store_id], version.marks[row.store_id]
            spans = located.get(row.id, ()) if row.verdict == "corrupt" else ()
            remarks = [
                spans and f"damaged in {damage.words(spans)}",
                row.unchecked and f"unchecked since: {row.unchecked}",
                not view.counts and f"its store is {view.state}",
                mark == Mark.RETIRING and "retiring",
                mark == Mark.TWIN and "the same inode as another copy",
            ]
            remark = "; ".join(str(each) for each in remarks if each) or None
            copies.append(
                CopyFacts(view.name, row.key, row.verdict, row.verdict_at, view.id in good, remark, spans)
            )
        further = tx.rows(o.digest.select().where(o.digest.c.version_id == version.id))
        created = tx.value(select(_v.created_at).where(_v.id == version.id))
        versions.append(
            VersionFacts(
                version.number, version.size, version.algorithm, version.digest.hex(), version.mtime_ns, created,
                version.superseded_at, estate.health(owner.id, version.marks).word, copies,
                [DigestFacts(row.algorithm, row.value.hex(), row.supplied) for row in further],
                cut.size if cut else None,
            )
        )  # fmt: skip
    history = events.page(tx, events.EventFilter(file_id=file.id), 200)
    worst = min((version.health for version in versions), key=HEALTHS.index)
    return FileFacts(
        file.uid,
        collection,
        path,
        f"{owner.level_name} ({health.demand(owner.level)})",
        worst,
        versions,
        history,
    )
