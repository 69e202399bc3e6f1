"""Gives files another collection or path, with their ids and all their versions."""

from collections.abc import Mapping
from functools import partial

from sqlalchemy import select

from archops.core import holdings, shelving
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, load
from archops.core.engine import Engine
from archops.core.errors import Stale
from archops.core.history import tombstones
from archops.core.jobs.batch import Batch
from archops.core.operations import change
from archops.storage.layout import plain_key
from archops.storage.names import printable

_v, _c = t.version.c, t.copy.c


def _record(source: str, target: str, paths: Mapping[bytes, bytes], tx: Tx) -> list[Version]:
    here, there = (tx.estate.collection(name).id for name in (source, target))
    files, taken = holdings.known(tx, here, list(paths))[0], holdings.known(tx, there, [*paths.values()])[0]
    if taken or len(files) < len(paths):
        raise Stale("a file to move is gone, or its new name is taken.")
    ids = among(_v.file_id, [row.id for row in files.values()])
    tombstones.mark(tx, list(load(tx, ids).values()))
    tx.update(t.file, [{"row": row.id, "collection_id": there, "path": paths[p]} for p, row in files.items()])
    theirs = _c.version_id.in_(select(_v.id).where(ids))
    tx.run(t.copy.update().where(theirs).values(collection_id=there))
    copies = select(_c.store_id, _c.version_id).where(theirs)
    tx.run(o.backlog.insert().from_select(["store_id", "version_id"], copies))
    stores = tx.rows(select(_c.store_id).where(theirs).distinct())
    tx.insert_new(o.cover, [{"collection_id": there, "store_id": row.store_id} for row in stores])
    for path, row in files.items():
        was = f"was {printable(plain_key(source, path))}"
        tx.event("renamed", was, collection_id=there, file_id=row.id, path=paths[path])
        tx.touched.add(row.id)
    return list(load(tx, ids, _v.superseded_at.is_(None)).values())


async def move(engine: Engine, actor: str, source: str, target: str, paths: Mapping[bytes, bytes]) -> None:
    """All of them, or raise `Stale`. Their copies follow, in the stores that can rename."""

    async def work(batch: Batch) -> None:
        moved = await batch.run.write(partial(_record, source, target, paths))
        await shelving.settle(batch, moved)
        await shelving.rehome(batch, {version: version.plain for version in moved})

    names = [key for old, new in paths.items() for key in (plain_key(source, old), plain_key(target, new))]
    await change.carry_out(engine, actor, f"rename in {source}", names, work)
