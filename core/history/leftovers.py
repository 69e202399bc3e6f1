"""Clears up after a batch whose process died: it has not happened, and the stores must not look as if it had."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from sqlalchemy import select

from archops.core import holdings, shelving
from archops.core.catalogue import serving as s
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.errors import Unavailable
from archops.core.history.changes import current
from archops.core.jobs.batch import Batch
from archops.storage.contract import Ability, Key, Reading, Store
from archops.storage.errors import Unreachable
from archops.storage.layout import private_key, quarantine_key
from archops.storage.names import printable


def intend(tx: Tx, versions: Sequence[Version]) -> None:
    """Before anything is written or moved: the versions that are coming, and those that are going."""
    names = ("collection_id", "path", "plain", "number", "algorithm", "digest")
    tx.insert(
        s.intent, [{"job_id": tx.job_id, **{name: getattr(v, name) for name in names}} for v in versions]
    )


def intended(tx: Tx, job_id: int) -> Sequence[Any]:
    return tx.rows(s.intent.select().where(s.intent.c.job_id == job_id))


def settled(tx: Tx) -> None:
    tx.run(s.intent.delete().where(s.intent.c.job_id == tx.job_id))


async def put_back(batch: Batch, collection_id: int, paths: Sequence[bytes]) -> None:
    """Give current versions their plain keys again."""
    _, latest = await batch.run.engine.read(lambda tx: holdings.known(tx, collection_id, paths))
    await shelving.settle(batch, list(latest.values()))
    await shelving.rehome(batch, {version: version.plain for version in latest.values() if current(version)})


def _unclaimed(store_id: int, keys: Sequence[Key], tx: Tx) -> list[Key]:
    c = t.copy.c
    claimed = {row.key for row in tx.rows(select(c.key).where(c.store_id == store_id, among(c.key, keys)))}
    return [key for key in keys if key not in claimed]


async def _set_aside(batch: Batch, store_id: int, store: Store, wanted: Mapping[Key, Any]) -> None:
    keys = await batch.run.engine.read(partial(_unclaimed, store_id, list(wanted)))
    answers = await store.checksum_many([(key, wanted[key].algorithm) for key in keys])
    ours = [
        k
        for k, a in zip(keys, answers, strict=True)
        if isinstance(a, Reading) and a.digest == wanted[k].digest
    ]
    moves = [(key, quarantine_key(key, batch.run.engine.around.new_id()[:16])) for key in ours]
    moved = [move for move, error in zip(moves, await store.rename_many(moves), strict=True) if not error]

    def record(tx: Tx) -> None:
        for old, new in moved:
            tx.event(
                "quarantined", f"bytes went to {printable(new)}: their batch was cut off", "warning",
                store_id=store_id, collection_id=wanted[old].collection_id, path=wanted[old].path,
            )  # fmt: skip

    await batch.run.write(record)


async def clear(intents: Sequence[Any], batch: Batch) -> None:
    """What it wrote goes to quarantine, since its sender may be gone too. Raise `Unavailable` if a store is away."""
    wanted = {
        key: row for row in intents for key in (row.plain, private_key(row.plain, row.number, row.digest))
    }
    away = []
    for collection_id in {row.collection_id for row in intents}:
        paths = [row.path for row in intents]
        _, latest = await batch.run.engine.read(
            partial(holdings.known, collection_id=collection_id, paths=paths)
        )
        await shelving.settle(batch, list(latest.values()))
        for view in batch.estate.present():
            if not batch.estate.collections[collection_id].level.allows(view.name):
                continue
            if isinstance(store := await batch.open(view.id), Unreachable):
                away.append(batch.name(view.id))
            elif Ability.RENAME in store.abilities:
                await _set_aside(batch, view.id, store, wanted)
        await put_back(batch, collection_id, paths)
    if away:
        raise Unavailable(
            f"what it left in {away[0]} is still there. Later, run: archops jobs retry {batch.run.id}"
        )
    await batch.run.write(settled)
