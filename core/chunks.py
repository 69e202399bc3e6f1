"""What the engine does for stores whose files share chunks: it follows damage, and has unused chunks collected."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import ColumnElement, func, select

from archops.config.units import HOUR, counted, format_size
from archops.core import proofs, verdicts
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, by_id
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, Refused, StoreUnreachable
from archops.core.estate import StoreView
from archops.core.health import Verdict
from archops.core.jobs.batch import Batch
from archops.core.jobs.run import Run
from archops.storage.contract import Info, Key, Kind, Store
from archops.storage.errors import StoreError, Unreachable
from archops.storage.layout import CHUNKED, PARTIAL
from archops.storage.names import printable
from archops.storage.sharing import Sharing, Unused

EVERY = 7 * 24 * HOUR
"""How often the worker collects."""
_PAGE = 1000
_c = t.copy.c


class NotCollected(ArchopsError):
    code = "not_collected"
    exit_code = 3


async def follow(run: Run, *, repaired: bool) -> None:
    """After a job's batches: judge the other copies that use a chunk which it found bad.

    If it has `repaired` copies, a chunk that it replaced may also have mended one that had no source.
    """
    for store_id, sharing in list(run.reach.sharing.items()):
        if places := sharing.replaced():
            await run.write(partial(_note_replaced, store_id, places))
        if places and repaired:
            left = await _judge(run, store_id, _c.store_id == store_id, _c.verdict == Verdict.CORRUPT.value)
            await run.write(partial(_count_mended, run, left.count(Verdict.OK)))
        await _mark_sharers(run, store_id, sharing)


async def _mark_sharers(run: Run, store_id: int, sharing: Sharing) -> None:
    began = select(t.job.c.created_at).where(t.job.c.id == run.id).scalar_subquery()
    here = _c.store_id == store_id
    corrupt = here, _c.bad_at.is_not(None), _c.verdict == Verdict.CORRUPT.value, _c.verdict_at >= began
    unreadable = here, _c.unchecked.is_not(None), _c.unreadable > 0, _c.unchecked_at >= began
    view, found = await run.engine.read(
        lambda tx: (
            tx.estate.stores[store_id],
            _column(_c.key, corrupt, tx) + _column(_c.key, unreadable, tx),
        )
    )
    if not found or (view.suspect and run.automatic):
        return
    try:
        keys = sorted(set(await sharing.sharers(found)) - set(found))
    except StoreError as error:
        run.note(
            f'other files in "{view.name}" may use the same bad chunks ({error}); audit all of that store'
        )
        return
    marked = 0
    for start in range(0, len(keys), _PAGE):
        others = here, among(_c.key, keys[start : start + _PAGE]), _c.verdict == Verdict.OK.value
        marked += sum(verdict != Verdict.OK for verdict in await _judge(run, store_id, *others))
    if marked:
        run.note(f'a bad chunk in "{view.name}" is also used by {counted(marked, "other copy")} there')


def _note_replaced(store_id: int, places: Sequence[Key], tx: Tx) -> None:
    for place in places:
        message = f"a bad chunk was replaced, and its bytes went to {printable(place)}"
        tx.event("quarantined", message, "warning", store_id=store_id)


def _count_mended(run: Run, count: int, _: Tx) -> None:
    run.counts["repaired"] += count


def _column(column: ColumnElement[Any], conditions: Sequence[ColumnElement[bool]], tx: Tx) -> list[Any]:
    return [row[0] for row in tx.rows(select(column).where(*conditions))]


async def _judge(run: Run, store_id: int, *conditions: ColumnElement[bool]) -> list[Verdict | None]:
    """Read these copies, and record and give their verdicts."""
    ids, reached = await run.engine.read(partial(_column, _c.version_id, conditions)), []

    def load(some: Sequence[int], tx: Tx) -> Batch:
        versions: list[Version] = list(by_id(tx, some, _c.store_id == store_id).values())
        return Batch(run, 0, store_id, [], versions, tx.estate)

    for start in range(0, len(ids), _PAGE):
        batch = await run.engine.read(partial(load, ids[start : start + _PAGE]))
        findings = await verdicts.examine(batch, store_id, batch.versions, meter=batch.meter, as_source=True)
        recorded = await run.write(partial(verdicts.record, batch=batch, findings=findings))
        reached += [finding.verdict for finding in recorded]
    return reached


async def tidy(run: Run) -> None:
    """At the end of a job: free the chunks of the copies that it deleted. A failure only leaves them for later."""
    for store_id in sorted(run.reach.deleted_in):
        view = (await run.engine.estate()).stores[store_id]
        try:
            await collect(run.engine, view)
        except ArchopsError as error:
            run.note(str(error).splitlines()[0].rstrip("."))


async def collect_if_due(engine: Engine, view: StoreView) -> None:
    e = t.event.c
    last = select(func.max(e.at)).where(t.NOTABLE, e.kind == "collected", e.store_id == view.id)
    if await engine.read(lambda tx: (at := tx.value(last)) is None or tx.now >= at + EVERY):
        await collect(engine, view)


def check(engine: Engine, view: StoreView, *, dry_run: bool) -> None:
    """Raise `Refused` for a store whose chunks are not to be collected."""
    if view.settings.type != CHUNKED:
        raise Refused(f'store "{view.name}" is not chunked, so it has nothing to collect.')
    if not dry_run:
        engine.must_be_writable()
        if view.suspect or view.settings.read_only:
            state = "suspect" if view.suspect else "read-only"
            raise Refused(f'store "{view.name}" is {state}, so its unused chunks stay.')


async def collect(engine: Engine, view: StoreView, *, dry_run: bool = False) -> Unused:
    """Delete a store's unused chunks. Raise `NotCollected` if it cannot be told which those are."""
    check(engine, view, dry_run=dry_run)
    if isinstance(answer := await engine.probe(view), Unreachable):
        raise StoreUnreachable(view.name, str(answer))
    store = engine.store(view)
    assert store.sharing
    if not dry_run:
        await proofs.sweep(store, PARTIAL, engine.presence.alive)
    try:
        freed = await store.sharing.collect(partial(_all_there, engine, view, store), dry_run=dry_run)
    except StoreError as error:
        raise NotCollected(
            f'the unused chunks of "{view.name}" were not collected: {error}.\n'
            f"No file is the worse for it. Afterwards run: archops store collect {view.name}"
        ) from None
    if not dry_run:
        message = f"deleted {counted(freed.chunks, 'unused chunk')}, {format_size(freed.bytes)}"
        await engine.write(lambda tx: tx.event("collected", message, store_id=view.id))
    return freed


async def _all_there(engine: Engine, view: StoreView, store: Store) -> None:
    """The chunks of a copy whose recipe has vanished look unused, and may be all that is left of a file."""

    def page(conditions: Sequence[ColumnElement[bool]], tx: Tx) -> dict[Key, tuple[Key | None, int]]:
        query = select(_c.key, _c.moving_to, _c.stamp).where(
            _c.store_id == view.id, ~_c.retiring, *conditions
        )
        return {row.key: row[1:] for row in tx.rows(query.order_by(_c.key).limit(_PAGE))}

    after = b""
    while copies := await engine.read(partial(page, [_c.key > after])):
        after = max(copies)
        for key, found in zip(copies, await store.exists_many(list(copies)), strict=True):
            if isinstance(found, Info) and found.kind == Kind.FILE:
                continue
            if isinstance(found, StoreError):
                raise found
            if (moving_to := copies[key][0]) and await store.exists(moving_to):
                continue
            if await engine.read(partial(page, [_c.key == key])) == {
                key: copies[key]
            }:  # or it has just moved
                raise StoreError(
                    f"the copy at {printable(key)} is missing, and its chunks may be needed; repair it"
                )
