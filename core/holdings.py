"""Enters what an ingest or an adoption found: collections, files, versions, links and directories."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import select

from archops.config.schema import DEFAULT_LEVEL
from archops.core import blocks
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, below, load
from archops.core.errors import Refused, unknown
from archops.core.estate import Estate
from archops.core.history import snapshots
from archops.storage.contract import Entry, Info, Kind
from archops.storage.layout import PRIVATE
from archops.storage.names import fold, printable

_f, _v, _e = t.file.c, t.version.c, t.tree_entry.c


def check_collection(estate: Estate, name: str, level: str | None) -> None:
    """Raise `Refused` unless files may go into a collection of this name at this level."""
    fine = name.isprintable() and name == name.strip() and "/" not in name and name not in ("", ".", "..")
    if not fine or len(name.encode()) > 255 or fold(name.encode()).startswith(PRIVATE):
        raise Refused(
            f'"{printable(name)}" cannot name a collection: it must do as the name of one directory.'
        )
    levels = estate.config.archive.levels
    existing = next((each for each in estate.collections.values() if each.name == name), None)
    if (wanted := level or (existing.level_name if existing else DEFAULT_LEVEL)) not in levels:
        raise unknown("level", wanted, levels)
    if existing and wanted != existing.level_name:
        raise Refused(
            f'collection "{name}" has the level "{existing.level_name}".\n'
            f"Change it first with: archops collection set {name} --level {wanted}"
        )


def ensure_collection(tx: Tx, name: str, level: str | None) -> int:
    if found := tx.value(select(t.collection.c.id).where(t.collection.c.name == name)):
        return int(found)
    check_collection(tx.estate, name, level)
    level = level or DEFAULT_LEVEL
    new = t.collection.insert().values(
        name=name, owner=tx.actor, level=level, archivable=False, created_at=tx.now, changed_at=tx.now,
        copies_asked=tx.config.archive.levels[level].copies,
    )  # fmt: skip
    collection_id = int(tx.value(new.returning(t.collection.c.id)))
    tx.event("collection", f'created with the level "{level}"', collection_id=collection_id)
    tx.reread_estate()
    return collection_id


def known(
    tx: Tx, collection_id: int, paths: Sequence[bytes]
) -> tuple[dict[bytes, Any], dict[bytes, Version]]:
    """The files at these paths, and their latest versions."""
    here = _f.collection_id == collection_id, among(_f.path, paths)
    files = {row.path: row for row in tx.rows(t.file.select().where(*here))}
    versions = sorted(load(tx, *here).values(), key=lambda version: version.number) if files else []
    return files, {version.path: version for version in versions}


def add_versions(tx: Tx, versions: Sequence[Version], uids: Sequence[str]) -> None:
    """Enter new versions of one collection's files, give them their ids, and supersede what they replace."""
    if not versions:
        return
    collection_id = versions[0].collection_id
    first = [(version, uid) for version, uid in zip(versions, uids, strict=True) if not version.file_id]
    supersede_files(tx, among(_v.file_id, [version.file_id for version in versions if version.file_id]))
    _displace_entries(tx, collection_id, [version.path for version in versions])
    tx.insert(t.file, [{"uid": uid, "collection_id": collection_id, "path": v.path} for v, uid in first])
    paths = [version.path for version, _ in first]
    ids = dict(
        tx.rows(select(_f.path, _f.id).where(_f.collection_id == collection_id, among(_f.path, paths)))
    )
    rows = []
    for v in versions:
        v.file_id = v.file_id or ids[v.path]
        rows.append(
            {
                "file_id": v.file_id, "number": v.number, "size": v.size, "algorithm": v.algorithm,
                "digest": v.digest, "mtime_ns": v.mtime_ns, "mode": v.mode, "created_at": tx.now, "job_id": tx.job_id,
            }
        )  # fmt: skip
        v.event(tx, "added", f"version {v.number}, {v.algorithm} {v.digest.hex()}", None)
        tx.touched.add(v.file_id)
    tx.insert(t.version, rows)
    mine = among(_v.file_id, [version.file_id for version in versions]), _v.superseded_at.is_(None)
    ids = dict(tx.rows(select(_v.file_id, _v.id).where(*mine)))
    for version in versions:
        version.id = ids[version.file_id]
    blocks.add(tx, {v.id: (v.block, v.blocks) for v in versions if v.blocks})
    tx.set(t.collection, collection_id, changed_at=tx.now)
    snapshots.note(tx, collection_id, added=len(first), changed=len(versions) - len(first))


def note_seen(tx: Tx, seen: Sequence[tuple[Version, Info]]) -> None:
    """Remember how sources looked, so that the next ingest can pass over them."""
    rows = [
        {"row": v.file_id, "seen_mtime_ns": info.mtime_ns, "seen_ctime_ns": info.ctime_ns} for v, info in seen
    ]
    tx.update(t.file, rows)


def occupied(tx: Tx, collection_id: int, paths: Sequence[bytes]) -> tuple[set[bytes], set[bytes]]:
    """Among these paths, those of current files, and those of current links and directories."""
    files = select(_f.path).join(t.version).where(_f.collection_id == collection_id, among(_f.path, paths))
    entries = select(_e.path).where(_e.collection_id == collection_id, among(_e.path, paths))
    return (
        {row.path for row in tx.rows(files.where(_v.superseded_at.is_(None)))},
        {row.path for row in tx.rows(entries.where(_e.superseded_at.is_(None)))},
    )


def note_mode(tx: Tx, version: Version, mode: int | None) -> None:
    """The same bytes with other permissions make no version, but a restore must not give the old ones."""
    if mode is not None and mode != version.mode:
        tx.set(t.version, version.id, mode=mode)
        version.event(tx, "mode", f"permissions changed to {mode:04o}", None)


def note_entries(tx: Tx, collection_id: int, entries: Sequence[Entry]) -> None:
    """Enter links and directories. What had another kind at the same path is superseded."""
    if not entries:
        return
    here = _e.collection_id == collection_id, _e.superseded_at.is_(None)
    live = {
        row.path: row
        for row in tx.rows(t.tree_entry.select().where(*here, among(_e.path, [e.key for e in entries])))
    }
    new, restamped = [], []
    for entry in entries:
        row, stamps = live.get(entry.key), {"mtime_ns": entry.info.mtime_ns, "mode": entry.info.mode}
        if row is None or row.target != entry.target:
            new.append(
                {
                    "collection_id": collection_id,
                    "path": entry.key,
                    "target": entry.target,
                    **stamps,
                    "created_at": tx.now,
                }
            )
            what = (
                f"link to {printable(entry.target or b'')}" if entry.info.kind == Kind.LINK else "directory"
            )
            tx.event("entered", what, collection_id=collection_id, path=entry.key)
        elif (row.mtime_ns, row.mode) != (entry.info.mtime_ns, entry.info.mode):
            restamped.append({"row": row.id, **stamps})
    paths: list[Any] = [row["path"] for row in new]
    _displace_entries(tx, collection_id, paths)
    supersede_files(
        tx, _v.file_id.in_(select(_f.id).where(_f.collection_id == collection_id, among(_f.path, paths)))
    )
    tx.insert(t.tree_entry, new)
    tx.update(t.tree_entry, restamped)
    if new:
        snapshots.note(tx, collection_id)


def supersede_files(tx: Tx, which: Any) -> None:
    tx.run(t.version.update().where(which, _v.superseded_at.is_(None)).values(superseded_at=tx.now))


def _displace_entries(tx: Tx, collection_id: int, paths: Sequence[bytes]) -> None:
    """Supersede the links and directories at these paths, and all that was in the directories."""
    ending = t.tree_entry.update().where(_e.collection_id == collection_id, _e.superseded_at.is_(None))
    ending = ending.values(superseded_at=tx.now)
    for path, target in tx.rows(ending.where(among(_e.path, paths)).returning(_e.path, _e.target)):
        tx.event(
            "superseded", "something of another kind took its place", collection_id=collection_id, path=path
        )
        if target is None:
            tx.run(ending.where(below(_e.path, path)))
            inside = select(_f.id).where(_f.collection_id == collection_id, below(_f.path, path))
            supersede_files(tx, _v.file_id.in_(inside))
