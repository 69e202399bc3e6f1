"""A job's part in safety rule 10: it appends what it has changed to the stores' manifests."""

from functools import partial

from archops.config.units import HOUR
from archops.core.catalogue.transaction import Tx
from archops.core.fleet.roll import Elsewhere
from archops.core.jobs.run import Run
from archops.core.recovery import backlog
from archops.core.recovery.backlog import Standing
from archops.core.recovery.writing import Writer, lists_due
from archops.storage.errors import StoreError

_ITEMS, _SECONDS = 500, 60.0
"""Small batches share a segment, until they come to this much or this long."""


class Scribe:
    """A store that cannot take its manifests fails no job: the backlog waits, and the job says so."""

    def __init__(self, run: Run, changes_stores: bool) -> None:
        self._run, self._engine, self._changes_stores = run, run.engine, changes_stores
        self._items, self._busy = 0, False
        self._at = self._cold_at = run.engine.clock.now()
        self._writers: dict[int, Writer] = {}
        self._failed: set[int] = set()

    def _writer(self, standing: Standing) -> Writer | None:
        view, run = standing.view, self._run
        resting = run.by_worker and not view.settings.open_at(self._engine.clock.now())
        if standing.obstacle or resting or view.id in run.reach.missed:
            return None
        return self._writers.setdefault(view.id, Writer(self._engine, view, run.holder))

    async def after_batch(self, items: int) -> None:
        self._items += items
        now = self._engine.clock.now()
        if self._busy or (self._items < _ITEMS and now < self._at + _SECONDS):
            return
        await self.catch_up(now >= self._cold_at + HOUR)  # each object costs a tape a stop and a start

    async def catch_up(self, cold_too: bool = False) -> None:
        now = self._engine.clock.now()
        self._items, self._at, self._busy = 0, now, True
        if cold_too:
            self._cold_at = now
        try:
            for store_id, standing in (await self._engine.read(backlog.standings)).items():
                due = standing.behind and store_id not in self._failed
                if (
                    due
                    and (cold_too or not standing.view.settings.cold)
                    and (writer := self._writer(standing))
                ):
                    try:
                        await writer.append()
                    except StoreError:
                        self._failed.add(store_id)  # the end of the job tries again, and reports
        finally:
            self._busy = False

    async def finish(self) -> None:
        if self._run.params.get("leave_manifests"):
            return
        if not (self._changes_stores or await self._engine.read(backlog.any_waits)):
            return
        standings, bare = await self._engine.read(lambda tx: (backlog.standings(tx), backlog.uncovered(tx)))
        if bare:
            await self._run.write(backlog.cover_the_rest)
            standings = await self._engine.read(backlog.standings)
        for standing in standings.values():
            if not (self._changes_stores or standing.behind):
                continue
            if "hosted" in self._run.params and standing.view.settings.is_peer:
                continue  # two peers would each answer the other's manifests with their own
            why = standing.obstacle or "it could not be used"
            try:
                if writer := self._writer(standing):
                    rounds = self._engine.manifest_rounds[standing.view.id]
                    await rounds.join(partial(self._close, writer, standing), own=not standing.behind)
                    continue
            except Elsewhere:  # the worker there completes them
                continue
            except StoreError as error:
                why = str(error)
                await self._run.write(partial(_warn, standing.view.id, why))
            if standing.behind:
                self._run.note(
                    f'the manifests in "{standing.view.name}" are behind ({why}); see: archops doctor'
                )

    async def _close(self, writer: Writer, standing: Standing) -> None:
        store_id = standing.view.id
        wiped = store_id in self._run.swept and await writer.restate_if_wiped(standing)
        if wiped or standing.behind or (standing.settings_behind and not standing.view.settings.cold):
            await writer.append()
            standing = (await self._engine.read(backlog.standings)).get(store_id, standing)
        if lists_due(standing):
            await writer.write_lists()


def _warn(store_id: int, why: str, tx: Tx) -> None:
    tx.event("manifests", f"its manifests could not be written: {why}", "warning", store_id=store_id)
