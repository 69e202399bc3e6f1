"""The work that is due with nobody asking for it. It only looks; the worker files what it finds."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

from sqlalchemy import func, select

from archops.core import migration_plan, segments
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.estate import CollectionView, StoreView
from archops.core.jobs.queue import Request
from archops.core.operations import audit, repair, replicate, trim
from archops.core.scope import Scope


class Duty(NamedTuple):
    request: Request
    size: int
    """How many copies it concerns. While this stays the same, trying again has not helped."""


def _duty(kind: str, title: str, size: int, **params: str) -> Duty:
    return Duty(Request(kind, title, params, automatic=True), size)


def _usable(tx: Tx, view: StoreView) -> bool:
    return not (view.closed or view.unreachable or view.suspect) and view.settings.open_at(tx.now)


def due(tx: Tx, on_tape: Collection[int] = ()) -> list[Duty]:
    duties = [*_repairs(tx), *_copies(tx), *_audits(tx, on_tape)]
    for collection in tx.estate.collections.values():
        duties += [*_trim(tx, collection), *_cold_moves(tx, collection)]
    return [duty for duty in duties if duty.size]


def _repairs(tx: Tx) -> Iterator[Duty]:
    sizes: Counter[int] = Counter()
    for store_id, spread in repair.wanted(tx, Scope(), automatic=True):
        sizes[store_id] += spread.members
    sizes.update({store_id: len(ids) for store_id, ids in repair.rebuildable(tx, Scope()).items()})
    for store_id, size in sizes.items():
        if _usable(tx, view := tx.estate.stores[store_id]):
            yield _duty("repair", f"repair damaged copies in {view.name}", size, store=view.name)


def _copies(tx: Tx) -> Iterator[Duty]:
    spreads = replicate.wanted(tx, Scope(), automatic=True)
    usable = sum(_usable(tx, view) for view in tx.estate.present())  # one more is a reason to try again
    yield _duty("replicate", "replicate files below their level", sum(s.members for s in spreads) * usable)


def _audits(tx: Tx, on_tape: Collection[int]) -> Iterator[Duty]:
    for store_id, copies in audit.holdings(tx, Scope()).items():
        if _usable(tx, view := tx.estate.stores[store_id]):
            ids = (segments.due_on_tape if store_id in on_tape else segments.due)(tx, store_id, copies)
            size = tx.value(select(func.count()).select_from(ids.subquery()))
            yield _duty("audit", f"audit due copies in {view.name}", size, store=view.name)


def _surplus(tx: Tx, collection: CollectionView) -> int:
    return sum(spread.members for _, spread in trim.wanted(tx, Scope(None, collection.id)))


def _trim(tx: Tx, collection: CollectionView) -> Iterator[Duty]:
    """Only a lowered level is a reason: extra copies that an operator made on purpose stay."""
    if collection.level.copies < collection.copies_asked and collection.level.trim == "automatic":
        name = collection.name
        yield _duty("trim", f"trim surplus copies of {name}", _surplus(tx, collection), collection=name)


def settled_levels(tx: Tx) -> list[CollectionView]:
    """The collections whose level has changed and has no trim left to do."""
    return [
        each
        for each in tx.estate.collections.values()
        if each.level.copies > each.copies_asked
        or (each.level.copies < each.copies_asked and (each.level.trim == "manual" or not _surplus(tx, each)))
    ]


def note_levels(tx: Tx) -> None:
    for each in settled_levels(tx):
        tx.set(t.collection, each.id, copies_asked=each.level.copies)
        tx.event(
            "collection",
            f"its level now asks for {each.level.copies} instead of {each.copies_asked} copies",
            collection_id=each.id,
        )


def _cold_moves(tx: Tx, collection: CollectionView) -> Iterator[Duty]:
    """One copy of each file moves to the cold store; the level decides what stays warm."""
    cold, estate = collection.level.cold, tx.estate
    if not (collection.archivable and cold and tx.now >= collection.changed_at + cold.after):
        return
    target = next((view for view in estate.present() if view.name == cold.store), None)
    if target is None or target.refuses or not _usable(tx, target):
        return
    spreads = Scope(None, collection.id).spreads(tx)
    for source in estate.present():
        if source.id == target.id or source.settings.cold or not _usable(tx, source):
            continue
        movable = [
            s
            for s in spreads
            if migration_plan.goes_cold(estate, s.collection_id, s.marks, source.id, target.id)
        ]
        if movable:
            title = f"migrate {source.name} -> {target.name} ({collection.name}, archivable)"
            names = {"store": source.name, "target": target.name, "collection": collection.name}
            yield _duty("migrate", title, sum(spread.members for spread in movable), **names)
            return  # one source at a time, or each would send its copy
