"""Gives a catalogued copy another key, as when an earlier version makes way for a new one.

The intention is recorded before the rename and the result after it, so that at every moment
the catalogue knows both places where the bytes can be.
"""

from collections.abc import Mapping, Sequence
from functools import partial

from sqlalchemy import select

from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.jobs.batch import Batch
from archops.core.verdicts import by_store
from archops.storage.contract import Ability, Key, Store
from archops.storage.errors import UNMOVED, NotFound, StoreError
from archops.storage.names import fold, printable

Keys = Mapping[Version, Key]


def folded(tx: Tx, store_id: int, key: Key) -> bytes | None:
    return fold(key) if tx.estate.stores[store_id].settings.folds_case else None


def rekey(tx: Tx, store_id: int, keys: Keys, *, intended: bool = False) -> None:
    """Record where copies are; or, if `intended`, where they are about to go."""
    ids, rows = [version.copies[store_id].id for version in keys], []
    stamps = dict(tx.rows(select(t.copy.c.id, t.copy.c.stamp + 1).where(among(t.copy.c.id, ids))))
    for version, key in keys.items():
        copy = version.copies[store_id]
        if not intended and key != copy.key:
            version.event(tx, "shelved", f"version {version.number} is now at {printable(key)}", store_id)
        key, moving_to = (copy.key, key) if intended else (key, None)
        version.copies[store_id] = copy._replace(key=key, moving_to=moving_to, stamp=stamps[copy.id])
        changed = {
            "key": key,
            "moving_to": moving_to,
            "folded": folded(tx, store_id, key),
            "stamp": stamps[copy.id],
        }
        rows.append({"row": copy.id, **changed})
    tx.update(t.copy, rows)


async def move(batch: Batch, store_id: int, store: Store, keys: Keys) -> list[StoreError | None]:
    """Rename these versions' copies. The batch must hold their names. An absent copy moves too."""
    if not keys:
        return []
    await batch.run.write(lambda tx: rekey(tx, store_id, keys, intended=True))
    answers = await store.rename_many([(version.copies[store_id].key, key) for version, key in keys.items()])
    failures = [None if isinstance(answer, NotFound) else answer for answer in answers]
    known = {
        version: version.copies[store_id].key if failure else key
        for (version, key), failure in zip(keys.items(), failures, strict=True)
        if failure is None or isinstance(failure, UNMOVED)  # any other leaves the rename in doubt
    }
    await batch.run.write(lambda tx: rekey(tx, store_id, known))
    return failures


async def rehome(batch: Batch, keys: Keys) -> None:
    """Give each version's copies a key, wherever that is free and the store can. Elsewhere they stay as they are."""
    c = t.copy.c

    def free(store_id: int, wanted: Sequence[Version], tx: Tx) -> Keys:
        column = c.folded if tx.estate.stores[store_id].settings.folds_case else c.key
        names = {folded(tx, store_id, keys[version]) or keys[version]: version for version in wanted}
        taken = {
            row[0] for row in tx.rows(select(column).where(c.store_id == store_id, among(column, names)))
        }
        return {version: keys[version] for name, version in names.items() if name not in taken}

    astray = [
        (s, v) for v in keys for s, copy in v.copies.items() if copy.key != keys[v] and not copy.moving_to
    ]
    for store_id, versions in by_store(astray).items():
        store = await batch.open(store_id)
        if isinstance(store, Store) and Ability.RENAME in store.abilities:
            await move(batch, store_id, store, await batch.run.engine.read(partial(free, store_id, versions)))


async def settle(batch: Batch, versions: Sequence[Version]) -> None:
    """Find out where copies are whose rename was cut off, and record it."""
    in_doubt = [(s, version) for version in versions for s, copy in version.copies.items() if copy.moving_to]
    for store_id, doubted in by_store(in_doubt).items():
        if isinstance(store := await batch.open(store_id, as_source=True), StoreError):
            continue
        pairs = [
            (copy.key, copy.moving_to or b"") for copy in (version.copies[store_id] for version in doubted)
        ]
        olds, news = [await store.exists_many([pair[n] for pair in pairs]) for n in (0, 1)]
        places = {
            version: pair[old is None and new is not None]
            for version, pair, old, new in zip(doubted, pairs, olds, news, strict=True)
            if not isinstance(old, StoreError) and not isinstance(new, StoreError)
        }
        await batch.run.write(partial(rekey, store_id=store_id, keys=places))
