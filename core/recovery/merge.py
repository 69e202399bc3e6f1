"""Enters what manifests say into a catalogue: an empty one, or a backup that they have overtaken."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import select

from archops.core import shelving
from archops.core.catalogue import outward as o
from archops.core.catalogue import serving
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, load
from archops.core.history import tombstones
from archops.core.recovery.segment import Record, get_name
from archops.core.recovery.testimony import Said
from archops.storage.contract import Key

UNREAD = "not read since the catalogue was recovered"
_f, _v, _c, _e = t.file.c, t.version.c, t.copy.c, t.tree_entry.c

Name = tuple[int, bytes]
"""A version's number and digest."""


@dataclass
class Story:
    """All that is known of one path, with later words in place of earlier ones."""

    path: bytes
    uid: str = ""
    versions: dict[Name, Record] = field(default_factory=dict)
    keys: dict[tuple[Name, str], Key | None] = field(default_factory=dict)
    """By version and store id; None for a copy that was removed."""
    entries: dict[tuple[float, bytes | None], Record] = field(default_factory=dict)
    purged: set[Name] = field(default_factory=set)
    latest: int = 0
    """The highest version number that any record mentions."""


def reconcile(path: bytes, said: Sequence[Said]) -> Story:
    """From the records of one path, the oldest first. Only a tombstone makes it forget a version."""
    story = Story(path)
    for witness, number, _, record in said:
        if "purged" in record:
            story.purged.add(name := (record["purged"], bytes.fromhex(record["digest"])))
            story.versions.pop(name, None)
            story.keys = {at: key for at, key in story.keys.items() if at[0] != name}
            continue
        if "version" not in record:
            story.entries[record["created_at"], get_name(record, "target")] = record
            continue
        name = record["version"], bytes.fromhex(record["digest"])
        story.uid, story.versions[name] = record["id"], record
        story.purged.discard(name)
        story.latest = max(story.latest, int(record.get("latest") or name[0]))
        key = get_name(record, "key")
        if key is None or number >= witness.since:
            for other in [
                at for at, theirs in story.keys.items() if at[1] == witness.uid and theirs == key and key
            ]:
                del story.keys[other]  # it has made way, though the record of that is lost
            story.keys[name, witness.uid] = key
    return story


def enter(tx: Tx, collection_id: int, stories: Sequence[Story]) -> list[tuple[bytes, int]]:
    """Give the path and number of each version that once existed and of which no record is left."""
    _enter_entries(tx, collection_id, [story for story in stories if story.entries])
    _enter_tombstones(tx, collection_id, [story for story in stories if story.purged])
    stories = [story for story in stories if story.versions]
    if not stories:
        return []
    here = _f.collection_id == collection_id, among(_f.path, [story.path for story in stories])
    files = dict(tx.rows(select(_f.path, _f.id).where(*here)))
    rows = [
        {"uid": s.uid, "collection_id": collection_id, "path": s.path} for s in stories if s.path not in files
    ]
    tx.insert(t.file, rows)
    files = dict(tx.rows(select(_f.path, _f.id).where(*here)))
    known: dict[bytes, dict[Name, int]] = defaultdict(dict)
    for row in tx.rows(select(_f.path, _v.number, _v.digest, _v.id).join(t.version).where(*here)):
        known[row.path][row.number, row.digest] = row.id
    numbers, unknown = _enter_versions(tx, stories, files, known)
    versions = {(v.path, v.number): v for v in load(tx, *here).values()}
    found = {at: versions[at[0], number] for at, number in numbers.items()}
    _enter_copies(tx, stories, found)
    further = [
        {"version_id": found[story.path, name].id, "algorithm": each["algorithm"],
         "value": bytes.fromhex(each["digest"]), "supplied": each["supplied"]}
        for story in stories for name, record in story.versions.items() for each in record.get("further", ())
    ]  # fmt: skip
    tx.insert_new(o.digest, further)
    tx.touched.update(files.values())
    return unknown


def _enter_tombstones(tx: Tx, collection_id: int, stories: Sequence[Story]) -> None:
    purged = {(story.path, *name) for story in stories for name in story.purged}
    rows = [dict(zip(("path", "number", "digest"), each, strict=True)) for each in sorted(purged)]
    tx.insert(serving.tombstone, [{"collection_id": collection_id, **row} for row in rows])
    here = _f.collection_id == collection_id, among(_f.path, [story.path for story in stories])
    going = [v for v in load(tx, *here).values() if (v.path, v.number, v.digest) in purged]
    tombstones.forget(tx, going, notes=False)  # the file may only have moved


def _enter_versions(
    tx: Tx, stories: Sequence[Story], files: dict[bytes, int], known: dict[bytes, dict[Name, int]]
) -> tuple[dict[tuple[bytes, Name], int], list[tuple[bytes, int]]]:
    """Two histories of one path may give one number to different bytes. Both are kept, in order."""
    new, changed, numbers, unknown = [], [], {}, []
    for story in stories:
        have, file_id = known[story.path], files[story.path]
        taken = {number for number, _ in have}
        for name, r in sorted(story.versions.items(), key=lambda pair: (pair[1]["created_at"], pair[0])):
            mutable = {"mode": r["mode"], "superseded_at": r.get("superseded_at")}
            number = name[0] if name in have or name[0] not in taken else max(taken) + 1
            numbers[story.path, name] = number
            taken.add(number)
            if name in have:
                changed.append({"row": have[name], **mutable})
                continue
            fixed = {key: r.get(key) for key in ("size", "algorithm", "mtime_ns", "created_at", "media_type")}
            new.append(
                {"file_id": file_id, "number": number, "digest": name[1], "job_id": 0, **fixed, **mutable}
            )
            message = f"version {number}, {r['algorithm']} {r['digest']}, from the stores' manifests"
            tx.event("recovered", message, file_id=file_id, path=story.path, collection_id=_owner(tx, r))
        taken |= {number for number, _ in story.purged}
        unknown += [(story.path, n) for n in range(1, story.latest + 1) if n not in taken]
    tx.insert(t.version, new)
    tx.update(t.version, changed)
    later = t.version.alias()
    successor = select(later.c.created_at).where(later.c.file_id == _v.file_id, later.c.number > _v.number)
    overtaken = t.version.update().where(
        among(_v.file_id, list(files.values())), _v.superseded_at.is_(None), successor.exists()
    )
    tx.run(overtaken.values(superseded_at=successor.order_by(later.c.number).limit(1).scalar_subquery()))
    return numbers, unknown


def _owner(tx: Tx, record: Record) -> int:
    return tx.estate.collection(record["collection"]).id


def _enter_copies(tx: Tx, stories: Sequence[Story], found: dict[tuple[bytes, Name], Version]) -> None:
    stores = {view.settings.id: view.id for view in tx.estate.stores.values()}
    gone, new = [], []
    for story in stories:
        for (name, uid), key in story.keys.items():
            version, store_id = found[story.path, name], stores[uid]
            had = version.copies.get(store_id)
            if had and had.key != key:
                gone.append(had.id)
            if key and not (had and had.key == key):
                new.append(copy_row(tx, version, store_id, key, story.versions[name]["created_at"]))
    if gone:
        tx.run(t.copy.delete().where(among(_c.id, gone)))
    add_copies(tx, new)


def copy_row(tx: Tx, version: Version, store_id: int, key: Key, at: float) -> dict[str, Any]:
    """A copy that was good at that time, and is to be read before it is believed."""
    return {
        "version_id": version.id, "store_id": store_id, "collection_id": version.collection_id, "key": key,
        "folded": shelving.folded(tx, store_id, key), "verdict": "ok", "verdict_at": at, "retiring": False,
        "unchecked": UNREAD, "unchecked_at": tx.now, "mtime_ns": version.mtime_ns,
    }  # fmt: skip


def add_copies(tx: Tx, rows: Sequence[dict[str, Any]]) -> None:
    """One whose key is taken is left out; the listing of the store then sorts it out by its bytes."""
    tx.insert_new(t.copy, rows)


def _enter_entries(tx: Tx, collection_id: int, stories: Sequence[Story]) -> None:
    if not stories:
        return
    here = _e.collection_id == collection_id, among(_e.path, [story.path for story in stories])
    known = {(r.path, r.created_at, r.target): r.id for r in tx.rows(t.tree_entry.select().where(*here))}
    new, changed = [], []
    for story in stories:
        for (born, target), record in story.entries.items():
            stamps = {name: record[name] for name in ("mtime_ns", "mode", "superseded_at")}
            if row := known.get((story.path, born, target)):
                changed.append({"row": row, **stamps})
            else:
                where = {"collection_id": collection_id, "path": story.path, "target": target}
                new.append({**where, "created_at": born, **stamps})
    tx.insert(t.tree_entry, new)
    tx.update(t.tree_entry, changed)
