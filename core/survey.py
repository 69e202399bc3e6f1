"""Lists a store, and accounts for all that is in it."""

from collections import Counter
from collections.abc import Sequence
from contextlib import aclosing
from functools import partial

from sqlalchemy import select

from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.estate import CollectionView, StoreView
from archops.core.jobs.run import Run
from archops.core.results import Leftovers
from archops.storage.contract import Ability, Entry, Kind
from archops.storage.errors import StoreError
from archops.storage.layout import MARKER, PARTIAL, QUARANTINE, RECORDS
from archops.storage.names import fold, printable


async def survey(run: Run, view: StoreView, collection: CollectionView | None) -> Leftovers:
    """What the catalogue does not know becomes an `unknown` problem of the job. Nothing is touched."""
    tally: Counter[str] = Counter()
    unlisted: list[str] = []

    def account(page: Sequence[Entry], tx: Tx) -> None:
        c, blind = t.copy.c, view.settings.folds_case
        column, name = (c.folded, fold) if blind else (c.key, bytes)
        known = select(column).where(
            c.store_id == view.id, among(column, [name(entry.key) for entry in page])
        )
        copies = {row[0] for row in tx.rows(known)}
        for key, info, _, error in page:
            if error:
                if key != b"lost+found":
                    unlisted.append(f"{printable(key)} cannot be listed: {error}")
            elif info.kind == Kind.LINK:
                tally["links"] += 1
            elif info.kind != Kind.DIRECTORY and key != MARKER and not key.startswith(RECORDS):
                kind = "copies" if name(key) in copies else _private_kind(key)
                tally[kind] += 1
                tally["bytes"] += info.size
                if kind == "unknown":
                    run.problem(tx, (None, key), view.id, "unknown", "the catalogue does not know this file")

    try:
        if isinstance(answer := await run.reach.check(view, as_source=True), StoreError):
            raise answer
        store = run.reach.store(view)
        if Ability.LIST not in store.abilities:
            raise StoreError("this kind of store cannot list its files")
        async with aclosing(store.entries(collection.name.encode() if collection else b"")) as pages:
            async for page in pages:
                await run.write(partial(account, page))
    except StoreError as error:
        unlisted.append(str(error))
    return Leftovers(**tally, unlisted=unlisted[0] if unlisted else None)


def _private_kind(key: bytes) -> str:
    if key.startswith(QUARANTINE + b"/"):
        return "quarantined"
    return "partial" if key.startswith(PARTIAL + b"/") else "unknown"
