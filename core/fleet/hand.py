"""Does one errand: the same claim, do and record as a job's own holder, fenced by the errand's lease."""

from contextlib import suppress
from typing import Any

import anyio
from sqlalchemy import func, select

from archops.core import chunks
from archops.core.catalogue import fleet as f
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, LeaseLost, Passing, Refused
from archops.core.fleet import errands, roll
from archops.core.jobs import pulse, queue
from archops.core.jobs.driver import Driver
from archops.core.jobs.lanes import Lane, Lanes
from archops.core.jobs.reach import Resting
from archops.core.jobs.run import Run
from archops.core.operations import operation_for
from archops.core.tasks import task_group
from archops.storage.names import printable


async def run_errand(engine: Engine, errand_id: int, worker: str) -> None:
    """If this is cancelled, the errand goes back to its sender."""
    holder = engine.new_holder()

    def take(tx: Tx) -> tuple[Any, Any, Any] | None:
        if errand := errands.take(tx, errand_id, holder, worker, engine.pace.lease, engine.presence.alive):
            return (
                errand,
                queue.get(tx, errand.job_id),
                tx.row(t.lane.select().where(t.lane.c.id == errand.lane_id)),
            )
        return None

    engine.presence.enter(holder)
    hand = None
    try:
        if taken := await engine.write(take):
            await (hand := _Hand(_Share(engine, holder, *taken))).take()
    finally:
        if not (hand and hand.run.reach.hung):
            engine.presence.leave(holder)


class _Share(Run):
    def __init__(self, engine: Engine, holder: str, errand: Any, job: Any, lane: Any) -> None:
        super().__init__(engine, job, by_worker=errand.unattended)
        self.holder, self.errand, self.troubled = holder, errand, False
        self.lane = Lane(
            lane.id, lane.store_id, cursor=errand.after, last=errand.until, bytes_done=errand.bytes_done
        )
        self.details["notes"] = []
        self.reach.steps.clear()
        self._steps_written.clear()

    def _fence(self, tx: Tx, totals: dict[str, Any]) -> None:
        batches = self.lane.batches
        errands.fence(
            tx, self.errand.id, self.holder, lease_until=self.lease_until(), bytes_done=self.lane.bytes_done,
            running=sum(len(batch.items) for batch in batches), bytes_running=sum(batch.moved for batch in batches),
        )  # fmt: skip
        tx.set(t.job, self.id, **totals)
        self.troubled |= bool(self._problems)


class _Hand(Driver):
    run: _Share

    def __init__(self, share: _Share) -> None:
        (lanes := Lanes(share)).all[share.lane.store_id] = share.lane
        super().__init__(operation_for(share.kind)(share, lanes))
        self.deadline = share.errand.deadline or float("inf")

    async def take(self) -> None:
        outcome = None
        try:
            await self.engine.read(self._begin)
            async with task_group() as group:
                group.start_soon(self._beat)
                await self._round()
                await chunks.follow(self.run, repaired=self.operation.repairs)
                if self.operation.changes_stores:
                    await self.scribe.catch_up()
                group.cancel_scope.cancel()
            outcome = await self.engine.read(self._outcome) | {"left": await self._left()}
        except (LeaseLost, Passing):
            pass
        except Exception as error:
            words = (
                str(error) if isinstance(error, ArchopsError) else f"internal error in a worker: {error!r}"
            )
            outcome = {
                "failure": "\n".join(map(printable, words.split("\n"))),
                "refused": isinstance(error, Refused),
            }
        finally:
            with anyio.CancelScope(shield=True), suppress(ArchopsError):
                await self.operation.close()
                await self._let_go(outcome)

    def _begin(self, tx: Tx) -> None:
        self.run.reach.find_tapes(tx.estate)
        self.operation.begin(tx)
        self.lanes.recount(tx, self.run.lane, self.run.errand.after)
        self._share_bandwidth(tx)

    async def _plan(self) -> None:
        self._planned = True
        self.wake()

    def _share_bandwidth(self, tx: Tx) -> None:
        e, limit = f.errand.c, queue.get(tx, self.run.id).bwlimit
        open_ = e.job_id == self.run.id, e.lane_id.is_not(None), e.outcome.is_(None)
        self.run.bwlimit = limit and max(limit // max(tx.value(select(func.count()).where(*open_)), 1), 1)

    async def _beat(self) -> None:
        def beat(tx: Tx) -> None:
            if queue.get(tx, self.run.id).state != queue.State.RUNNING:
                raise LeaseLost("its job was stopped")
            self._share_bandwidth(tx)
            pulse.note_traffic(tx, self.run)

        while True:
            await self.engine.clock.sleep(self.engine.pace.pulse)
            await self.engine.refresh()
            self.engine.must_be_in_step()
            await self.run.write(beat)
            self.wake()

    async def _left(self) -> list[int]:
        """After trouble: the stores that this host has ceased to reach, while another still does."""
        stores = (await self.engine.estate()).stores
        needs = self.operation.needs(self.run.lane.store_id) if self.run.troubled else ()
        return [each for each in needs if isinstance(await self.engine.probe(stores[each]), roll.Elsewhere)]

    def _outcome(self, tx: Tx) -> dict[str, Any]:
        run = self.run
        return {
            "notes": run.details["notes"], "flags": sorted(run.flags), "stalled": sorted(run.stalled),
            "pending": list(run.reach.pending.items()), "swept": sorted(run.swept),
            "deleted_in": sorted(run.reach.deleted_in),
            "missed": [
                (store, tx.estate.stores[store].name, isinstance(why, Resting), str(why))
                for store, why in run.reach.missed.items()
            ],
        }  # fmt: skip

    async def _let_go(self, outcome: dict[str, Any] | None) -> None:
        run = self.run

        def end(tx: Tx) -> None:
            pulse.note_traffic(tx, run)
            self.lanes.let_go(tx)
            errands.fence(tx, run.errand.id, run.holder, outcome=outcome)

        def give_back(tx: Tx) -> None:
            self.lanes.let_go(tx)
            errands.give_back(tx, run.errand.id, run.holder)

        if outcome:
            with suppress(LeaseLost):
                await run.write(end)
        await self.engine.write(give_back)
