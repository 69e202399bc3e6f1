"""Takes versions out of a collection, so that totals and manifests agree."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import select

from archops.core.catalogue import outward as o
from archops.core.catalogue import serving as s
from archops.core.catalogue import spreads
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version

_f, _v = t.file.c, t.version.c


def mark(tx: Tx, versions: Sequence[Version]) -> None:
    names = ("collection_id", "path", "number", "digest")
    tx.insert(s.tombstone, [{name: getattr(version, name) for name in names} for version in versions])


def forget(tx: Tx, versions: Sequence[Version], *, notes: bool = True) -> None:
    """Remove versions with their copies' rows, and the files that then have none, with their `notes`."""
    if not versions:
        return
    tx.settle()
    ids, files = [version.id for version in versions], list({version.file_id for version in versions})
    spreads.subtract(tx.connection, t.version, among(_v.id, ids))
    for table in (t.copy, o.digest):
        tx.run(table.delete().where(among(table.c.version_id, ids)))
    tx.run(t.version.delete().where(among(_v.id, ids)))
    empty: Any = among(_f.id, files) & ~select(_v.id).where(_v.file_id == _f.id).exists()
    spreads.subtract(tx.connection, t.file, empty)
    if notes:
        tx.run(s.note.delete().where(s.note.c.file_uid.in_(select(_f.uid).where(empty))))
    tx.run(t.file.delete().where(empty))
    tx.touched.update(files)
