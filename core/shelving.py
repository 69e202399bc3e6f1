"""Moves an earlier version's copy out of the way of a new one, into `.archops/versions`.

The intention is recorded before the rename and the result after it, so that at every moment
the catalogue knows both places where the bytes can be.
"""

from collections.abc import Sequence

from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.jobs.batch import Batch
from archops.core.verdicts import by_store
from archops.storage.contract import Key, Store
from archops.storage.errors import NotFound, StoreError, Taken
from archops.storage.names import fold, printable


def folded(tx: Tx, store_id: int, key: Key) -> bytes | None:
    return fold(key) if tx.estate.stores[store_id].settings.folds_case else None


def rekey(tx: Tx, version: Version, store_id: int, key: Key, moving_to: Key | None = None) -> None:
    copy = version.copies[store_id]
    if key != copy.key:
        version.event(tx, "shelved", f"version {version.number} is now at {printable(key)}", store_id)
    values = {"key": key, "moving_to": moving_to, "folded": folded(tx, store_id, key)}
    stamp = tx.value(
        t.copy.update()
        .where(t.copy.c.id == copy.id)
        .values(**values, stamp=t.copy.c.stamp + 1)
        .returning(t.copy.c.stamp)
    )
    version.copies[store_id] = copy._replace(key=key, moving_to=moving_to, stamp=stamp)


async def shelve(
    batch: Batch, store_id: int, store: Store, versions: Sequence[Version]
) -> list[StoreError | None]:
    """Free these versions' keys. The batch must hold their names."""
    if not versions:
        return []

    def intend(tx: Tx) -> None:
        for version in versions:
            rekey(tx, version, store_id, version.copies[store_id].key, version.private)

    def conclude(tx: Tx) -> None:
        for version, failure in zip(versions, failures, strict=True):
            if failure is None or isinstance(failure, Taken):  # any other leaves the rename in doubt
                rekey(tx, version, store_id, version.copies[store_id].key if failure else version.private)

    await batch.run.write(intend)
    answers = await store.rename_many(
        [(version.copies[store_id].key, version.private) for version in versions]
    )
    failures = [None if isinstance(answer, NotFound) else answer for answer in answers]
    await batch.run.write(conclude)
    return failures


async def settle(batch: Batch, versions: Sequence[Version]) -> None:
    """Find out where copies are whose rename was cut off, and record it."""
    places: list[tuple[Version, int, Key]] = []
    in_doubt = [(s, version) for version in versions for s, copy in version.copies.items() if copy.moving_to]
    for store_id, doubted in by_store(in_doubt).items():
        if isinstance(store := await batch.open(store_id, as_source=True), StoreError):
            continue
        for version in doubted:
            keys = [version.copies[store_id].key, version.private]
            old, new = await store.exists_many(keys)
            if not isinstance(old, StoreError) and not isinstance(new, StoreError):
                places.append((version, store_id, keys[old is None and new is not None]))

    def record(tx: Tx) -> None:
        for place in places:
            rekey(tx, *place)

    if places:
        await batch.run.write(record)
