"""Free-form metadata, with every revision kept; and the search through files and their metadata."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Text, cast, select

from archops.core.browse import FileFilter
from archops.core.catalogue import outward as o
from archops.core.catalogue import serving as s
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.errors import Refused
from archops.core.history import snapshots
from archops.core.history.snapshots import FileVersion
from archops.core.serving import access
from archops.core.serving.access import Caller

_n, _f, _v = s.note.c, t.file.c, t.version.c


@dataclass(frozen=True)
class Revision:
    revision: int
    at: float
    author: str
    metadata: Any


def revisions(tx: Tx, file: FileVersion, limit: int, before: int | None = None) -> list[Revision]:
    """The newest first."""
    query = select(_n.revision, _n.at, _n.author, _n.fields).where(_n.file_uid == file.id)
    query = query if before is None else query.where(_n.revision < before)
    return [Revision(*row) for row in tx.rows(query.order_by(_n.revision.desc()).limit(limit))]


def revise(tx: Tx, file: FileVersion, fields: Mapping[str, Any]) -> Revision:
    last = s.note.update().where(_n.file_uid == file.id, _n.latest).values(latest=False)
    number = (tx.value(last.returning(_n.revision)) or 0) + 1
    facts = {"revision": number, "at": tx.now, "author": tx.actor}
    tx.run(s.note.insert().values(file_uid=file.id, latest=True, fields=fields, **facts))
    row = tx.row(select(_f.id, _f.collection_id).where(_f.uid == file.id))
    tx.event(
        "metadata", f"revision {number}", collection_id=row.collection_id, file_id=row.id, path=file.path
    )
    return Revision(number, tx.now, tx.actor, fields)


@dataclass(frozen=True)
class Search:
    """All that is given must hold, of a file's current version."""

    owner: str | None = None
    collection: str | None = None
    since: float | None = None
    until: float | None = None
    path: str | None = None
    digest: str | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)


def search(tx: Tx, caller: Caller, wanted: Search, limit: int, after: str | None) -> list[FileVersion]:
    """Among the files that the caller may read, in the order of their ids."""
    views = [tx.estate.collections[each] for each in access.rights(tx, caller)]
    ids = [c.id for c in views if wanted.owner in (None, c.owner) and wanted.collection in (None, c.name)]
    conditions = [among(_f.collection_id, ids), _v.superseded_at.is_(None), _f.uid > (after or "")]
    conditions += FileFilter(path=wanted.path).conditions()
    conditions += [] if wanted.since is None else [_v.created_at >= wanted.since]
    conditions += [] if wanted.until is None else [_v.created_at <= wanted.until]
    if wanted.digest is not None:
        if not re.fullmatch(r"([0-9a-fA-F]{2}){16,64}", wanted.digest):
            raise Refused("a digest is searched for whole, in hexadecimal.")
        d, value = o.digest.c, bytes.fromhex(wanted.digest)
        conditions.append(
            (_v.digest == value) | select(d.value).where(d.version_id == _v.id, d.value == value).exists()
        )
    for key, text in wanted.metadata.items():
        if not re.fullmatch(r"[A-Za-z0-9_:. /-]{1,200}", key):
            raise Refused('a key to search by has only ASCII letters, digits, spaces and "_:./-".')
        says = cast(_n.fields[key].as_string(), Text) == text
        conditions.append(select(_n.id).where(_n.file_uid == _f.uid, _n.latest, says).exists())
    return [
        snapshots.described(tx, row)
        for row in tx.rows(snapshots.query(*conditions).order_by(_f.uid).limit(limit))
    ]
