"""Brings manifests up to date outside any job: on request, or as the worker's chore."""

from dataclasses import dataclass
from functools import partial

from archops.config.units import DAY
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.recovery import backlog
from archops.core.recovery.backlog import Standing
from archops.core.recovery.writing import Writer, lists_due
from archops.core.stores import scratch
from archops.storage.errors import StoreError


@dataclass(frozen=True)
class Update:
    store: str
    segments: int = 0
    mended: bool = False
    """Whether a damaged segment was found, and the store's contents written out again."""
    failure: str | None = None


def check_due(tx: Tx, standing: Standing) -> bool:
    """Never in a cold store, where reading them means a recall."""
    settings = tx.config.archive.manifests
    if not settings.check or standing.checked_at is None or standing.view.settings.cold:
        return False
    return tx.now >= standing.checked_at + settings.check_every


def lists_late(standing: Standing, now: float) -> bool:
    patience = DAY * (30 if standing.view.settings.cold else 1)
    return lists_due(standing) or bool(standing.unlisted and now >= (standing.listed_at or 0) + patience)


async def update(
    engine: Engine, store_id: int, *, check: bool, lists: bool, anew: bool = False, recall: bool = False
) -> Update:
    """With `lists`, write the checksum lists even if little or nothing has changed."""

    async def now() -> Standing:
        return (await engine.read(backlog.standings))[store_id]

    standing = await now()
    name = standing.view.name
    if standing.obstacle:
        return Update(name, failure=standing.obstacle if standing.behind or check else None)
    async with scratch(engine) as holder:
        writer = Writer(engine, standing.view, holder)
        try:
            if anew:
                await engine.write(
                    partial(backlog.restate, store_id=store_id, why="on request", severity="info")
                )
            mended = check and not anew and await writer.mend(standing, recall)
            segments = await writer.append()
            standing = await now()
            if standing.segment and (lists or lists_late(standing, engine.clock.now())):
                await writer.write_lists()
        except StoreError as error:
            return Update(name, failure=str(error))
    if segments:
        await engine.write(
            lambda tx: tx.event("manifests", "its manifests are up to date", store_id=store_id)
        )
    return Update(name, segments, mended)


async def update_all(engine: Engine, store: str | None = None, *, anew: bool = False) -> list[Update]:
    """Check the manifests and complete them. Those in a cold store or on tape are checked only if it is named."""
    engine.must_be_writable()
    estate = await engine.estate()
    views = [estate.store(store)] if store else estate.present()
    await engine.probe_all()
    await engine.write(backlog.cover_the_rest)
    found = []
    for view in views:
        if view.gone:
            found.append(Update(view.name, failure=view.closed))
            continue
        thorough = bool(store) or (not view.refuses and not view.settings.cold)
        found.append(
            await update(engine, view.id, check=thorough, lists=thorough, anew=anew, recall=bool(store))
        )
    return found
