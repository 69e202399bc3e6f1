"""The catalogue's side of the manifests: what each store's still lack, and the next segment's text."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import case, func, literal, select

from archops.core.catalogue import census, dialect, serving
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.estate import Mode, StoreView
from archops.core.recovery import segment
from archops.core.recovery.description import Description
from archops.core.recovery.segment import Record, put_name

RECORDS = 10_000
"""The most in one segment."""
_b, _v, _f, _c, _t = o.backlog.c, t.version.c, t.file.c, t.copy.c, serving.tombstone.c


@dataclass(frozen=True)
class Standing:
    """How one store's manifests stand against the catalogue."""

    view: StoreView
    copies: int
    behind: bool
    """Whether they lack a change to its contents."""
    settings_behind: bool
    segment: int = 0
    since: int = 0
    described: str | None = None
    checked_at: float | None = None
    unlisted: int = 0
    listed_at: float | None = None
    lists: list[str] | None = None

    @property
    def absent(self) -> bool:
        return not self.segment and bool(self.copies or self.behind)

    @property
    def wanting(self) -> bool:
        return self.behind or self.settings_behind

    @property
    def obstacle(self) -> str | None:
        """Why nothing may be written there, as far as the catalogue knows."""
        view = self.view
        if view.closed or view.unreachable:
            return view.closed or f"it is unreachable: {view.unreachable}"
        return "it is suspect" if view.suspect else "it is read-only" if view.settings.read_only else None


def _copies(tx: Tx) -> Counter[int]:
    found: Counter[int] = Counter()
    for spread in census.of_versions(tx):
        for store_id in spread.marks:
            found[store_id] += spread.members
    return found


def _standings(tx: Tx) -> tuple[dict[int, Standing], Description]:
    copies = _copies(tx)
    description = Description(tx, set(copies))
    rows = {row.store_id: dict(row._mapping) for row in tx.rows(o.manifest.select())}
    waiting = select(t.store.c.id).where(select(_b.id).where(_b.store_id == t.store.c.id).exists())
    behind, found = {row.id for row in tx.rows(waiting)}, {}
    for view in tx.estate.present():
        state = {name: value for name, value in rows.get(view.id, {}).items() if name != "store_id"}
        stale = bool(description.covered(view.id) or description.backups[view.id])
        stale = stale and state.get("described") != description.digest(view.id)
        found[view.id] = Standing(view, copies[view.id], view.id in behind, stale, **state)
    return found, description


def standings(tx: Tx) -> dict[int, Standing]:
    """Of the stores in use. Its cost does not grow with the archive."""
    return _standings(tx)[0]


def any_waits(tx: Tx) -> bool:
    return tx.row(select(_b.id).limit(1)) is not None


def size(tx: Tx, store_id: int) -> int:
    return int(tx.value(select(func.count()).where(_b.store_id == store_id)))


def serial(tx: Tx) -> int:
    """It grows with every change that manifests tell of."""
    return dialect.last_id(tx.connection, o.backlog)


def note(tx: Tx, store_id: int, **values: Any) -> None:
    """Set columns of a store's row in `manifest`; they may refer to its present values."""
    tx.insert_new(o.manifest, [{"store_id": store_id}])
    tx.run(o.manifest.update().where(o.manifest.c.store_id == store_id).values(values))


def uncovered(tx: Tx) -> list[tuple[int, int]]:
    """For collections of nothing but links and directories: the stores that are to list them."""
    c = t.collection.c
    bare = select(c.id).where(
        c.id.not_in(select(o.cover.c.collection_id)),
        select(t.tree_entry.c.id).where(t.tree_entry.c.collection_id == c.id).exists(),
    )
    return [
        (row.id, view.id)
        for row in tx.rows(bare)
        for view in tx.estate.present()
        if view.mode == Mode.ONLINE and tx.estate.collections[row.id].level.allows(view.name)
    ]


def cover_the_rest(tx: Tx) -> None:
    tx.insert(o.cover, [{"collection_id": c, "store_id": s} for c, s in uncovered(tx)])


def restate(tx: Tx, store_id: int, why: str, severity: str = "warning") -> None:
    """Have the store's whole contents written out again, so that the segments so far are not needed."""
    e, here = t.tree_entry.c, literal(store_id)
    covered = select(o.cover.c.collection_id).where(o.cover.c.store_id == store_id)
    for column, query in (
        ("version_id", select(here, _c.version_id).where(_c.store_id == store_id)),
        ("entry_id", select(here, e.id).where(e.collection_id.in_(covered))),
        ("tombstone_id", select(here, _t.id).where(_t.collection_id.in_(covered))),
    ):
        tx.run(o.backlog.insert().from_select(["store_id", column], query))
    m = o.manifest.c
    note(tx, store_id, since=m.segment + 1, described=None, checked_at=tx.now, listed_at=None)
    tx.event("manifests", f"its manifests are to be written anew: {why}", severity, store_id=store_id)


class Draft(NamedTuple):
    standing: Standing
    header: Record
    records: list[Record]
    upto: int
    """The last of the store's backlog that it covers."""
    described: str

    def text(self, since: int) -> bytes:
        return segment.encode({**self.header, "since": since}, self.records)


def draft(tx: Tx, store_id: int) -> Draft | None:
    """The store's next segment, if it needs one."""
    found, description = _standings(tx)
    if (standing := found.get(store_id)) is None or not standing.wanting:
        return None
    rows = tx.rows(o.backlog.select().where(_b.store_id == store_id).order_by(_b.id).limit(RECORDS + 1))
    complete, rows = len(rows) <= RECORDS, rows[:RECORDS]
    records = [
        *_tombstones(tx, [row.tombstone_id for row in rows if row.tombstone_id]),
        *_versions(tx, store_id, sorted({row.version_id for row in rows if row.version_id})),
        *_entries(tx, sorted({row.entry_id for row in rows if row.entry_id})),
    ]
    named = {record["collection"] for record in records}
    collections = [description.collections[c] for c in description.covered(store_id)]
    header = {
        "archive": tx.config.archive.id,
        "store": standing.view.settings.id,
        "written_at": tx.now,
        "serial": serial(tx),
        "complete": complete,
        "heads": {each.view.settings.id: each.segment for each in found.values()},
        **description.general,
        "collections": [c for c in collections if standing.settings_behind or c["name"] in named],
        "backups": description.backups[store_id],
    }
    return Draft(standing, header, records, rows[-1].id if rows else 0, description.digest(store_id))


def written(tx: Tx, done: Draft, number: int, since: int) -> None:
    m, store_id = o.manifest.c, done.standing.view.id
    tx.run(o.backlog.delete().where(_b.store_id == store_id, _b.id <= done.upto))
    note(
        tx, store_id, segment=case((m.segment > number, m.segment), else_=number),
        since=case((m.since > since, m.since), else_=since), described=done.described,
        unlisted=m.unlisted + sum("digest" in record for record in done.records),
        checked_at=func.coalesce(m.checked_at, tx.now),
    )  # fmt: skip


def _versions(tx: Tx, store_id: int, ids: list[int]) -> list[Record]:
    if not ids:
        return []
    further: dict[int, list[Record]] = defaultdict(list)
    for row in tx.rows(o.digest.select().where(among(o.digest.c.version_id, ids))):
        further[row.version_id].append(
            {"algorithm": row.algorithm, "digest": row.value.hex(), "supplied": row.supplied}
        )
    later = t.version.alias()
    latest = select(func.max(later.c.number)).where(later.c.file_id == _v.file_id).scalar_subquery()
    here = (_c.version_id == _v.id) & (_c.store_id == store_id)
    query = select(
        _v.id, _f.collection_id, _f.path, _f.uid, _v.number, _v.size, _v.algorithm, _v.digest, _v.mtime_ns, _v.mode,
        _v.created_at, _v.superseded_at, latest, _c.key, _v.media_type,
    ).select_from(t.version.join(t.file).outerjoin(t.copy, here))  # fmt: skip
    names, records = {c.id: c.name for c in tx.estate.collections.values()}, []
    for row in tx.rows(query.where(among(_v.id, ids))):
        (
            row_id,
            collection,
            path,
            uid,
            number,
            length,
            algorithm,
            digest,
            mtime,
            mode,
            born,
            ended,
            last,
            key,
            media_type,
        ) = row
        record = {
            "collection": names[collection], "id": uid, "version": number, "size": length, "algorithm": algorithm,
            "digest": digest.hex(), "mtime_ns": mtime, "mode": mode, "created_at": born,
        }  # fmt: skip
        put_name(record, "path", path)
        put_name(record, "key", key)
        if ended is not None:
            record |= {"superseded_at": ended, "latest": last}
        if media_type:
            record["media_type"] = media_type
        if row_id in further:
            record["further"] = further[row_id]
        records.append(record)
    return records


def _tombstones(tx: Tx, ids: list[int]) -> list[Record]:
    """Less those of versions that have come back."""
    same = (
        _f.collection_id == _t.collection_id,
        _f.path == _t.path,
        _v.number == _t.number,
        _v.digest == _t.digest,
    )
    back, records = select(_v.id).join(t.file).where(*same).exists(), []
    for row in tx.rows(serving.tombstone.select().where(among(_t.id, ids), ~back)) if ids else ():
        name = tx.estate.collections[row.collection_id].name
        records.append({"collection": name, "purged": row.number, "digest": row.digest.hex()})
        put_name(records[-1], "path", row.path)
    return records


def _entries(tx: Tx, ids: list[int]) -> list[Record]:
    records = []
    for row in tx.rows(t.tree_entry.select().where(among(t.tree_entry.c.id, ids))) if ids else ():
        record = {"collection": tx.estate.collections[row.collection_id].name}
        put_name(record, "path", row.path)
        put_name(record, "target", row.target)
        stamps = ("mtime_ns", "mode", "created_at", "superseded_at")
        records.append(record | {name: getattr(row, name) for name in stamps})
    return records
