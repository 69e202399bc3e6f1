"""Runs one job from taking it to letting it go, however it ends."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import anyio

from archops.config.units import format_time
from archops.core import trends
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, LeaseLost, Passing, Refused
from archops.core.fleet.foreman import Foreman
from archops.core.jobs import queue, report
from archops.core.jobs.driver import Driver
from archops.core.jobs.lanes import Lanes
from archops.core.jobs.operation import UNFINISHED, Operation
from archops.core.jobs.pulse import Pulse
from archops.core.jobs.queue import State
from archops.core.jobs.reach import Resting
from archops.core.jobs.run import Run
from archops.core.operations import operation_for
from archops.core.tasks import task_group
from archops.storage.names import printable

_ATTEMPTS = 6
"""How often a worker starts a job that breaks off with an error."""
_TAPE_IS_SLOWER = 10
"""How many times `retry_after` a worker waits for a recall, or for a write to reach its volume."""


async def run_job(
    engine: Engine, find: Callable[[Tx], int], *, by_worker: bool, make: Callable[[Run, Lanes], Operation] | None = None
) -> int:  # fmt: skip
    """Run the job that `find` names or files, unless another holder has it. Give its id.

    If this is cancelled, a worker's job goes back to the queue and a command's job is paused.
    """
    engine.must_be_writable()
    engine.must_be_in_step()
    holder, worker = engine.new_holder(), engine.worker if by_worker else None

    def take(tx: Tx) -> tuple[int, Any]:
        job_id = find(tx)
        return job_id, queue.acquire(tx, job_id, holder, engine.pace.lease, engine.presence.alive, worker)

    engine.presence.enter(holder)
    run = None
    try:
        job_id, row = await engine.write(take)
        if row is not None:
            run = Run(engine, row, by_worker=by_worker)
            await _Turn((make or operation_for(row.kind))(run, Lanes(run))).take()
    finally:
        if not (run and run.reach.hung):
            engine.presence.leave(holder)
    return job_id


class _Turn:
    def __init__(self, operation: Operation) -> None:
        self.operation, self.run, self.engine = operation, operation.run, operation.engine
        self.pulse = Pulse(self.run, operation.lanes)
        self.finished = False

    async def take(self) -> None:
        error: Exception | None = None
        try:
            await self.run.write(self._begin)
            async with task_group() as group:
                shared = self.engine.catalogue.shared and self.run.kind in queue.SHARED
                driver = (Foreman if shared else Driver)(self.operation)
                group.start_soon(self._beat, driver, group.cancel_scope)
                await driver.drive()
                self.finished = True
                group.cancel_scope.cancel()
        except Exception as caught:
            error = caught
            raise
        finally:
            with anyio.move_on_after(10, shield=True):
                await self.operation.close()
            with anyio.CancelScope(shield=True), suppress(*([ArchopsError] if error else [])):
                await self._let_go(error)

    def _begin(self, tx: Tx) -> None:
        run, carried = self.run, self.operation.carried
        run.counts = Counter({name: count for name, count in run.counts.items() if name in carried})
        run.details = {
            name: value for name, value in run.details.items() if name in ("released", "last_held")
        }
        tx.run(t.problem.delete().where(t.problem.c.job_id == run.id, t.problem.c.verdict.not_in(carried)))
        self.operation.lanes.reset(tx, keep_progress=bool(carried))
        run.reach.find_tapes(tx.estate)
        self.operation.begin(tx)

    async def _beat(self, driver: Driver, scope: anyio.CancelScope) -> None:
        while True:
            await self.engine.clock.sleep(self.engine.pace.pulse)
            await self.engine.refresh()
            self.engine.must_be_in_step()
            if not await self.run.write(self.pulse.beat):
                scope.cancel()
            driver.wake()

    async def _let_go(self, error: Exception | None) -> None:
        run = self.run

        def end(tx: Tx) -> None:
            self.pulse.report(tx)
            if queue.get(tx, run.id).state == State.RUNNING:
                tx.set(t.job, run.id, **(self._broken(tx, error) if error else self._outcome(tx)))
            self.operation.lanes.clear(tx)
            idle = t.lane.update().where(t.lane.c.job_id == run.id)
            tx.run(idle.values(running=0, bytes_running=0, waits_for=None))
            self.operation.lanes.let_go(tx)
            trends.note(tx)
            for each in tx.estate.collections.values():  # copies may have been made to a raised level
                if each.level.copies > each.copies_asked:
                    tx.set(t.collection, each.id, copies_asked=each.level.copies)

        if isinstance(error, LeaseLost):
            await self.engine.write(self.operation.lanes.let_go)
        else:
            await run.write(end, last=True)

    def _outcome(self, tx: Tx) -> dict[str, Any]:
        run, settings = self.run, tx.config.archive.worker
        if not self.finished:
            if run.by_worker:
                return {"state": State.QUEUED}
            tx.event("job", f"interrupted, and paused: {run.title}", "warning")
            return {"state": State.PAUSED}
        undone = any(run.counts[name] for name in UNFINISHED)
        for store_id, why in run.reach.missed.items():
            run.note(f'store "{tx.estate.stores[store_id].name}" could not be used: {why}')
        patient = self.operation.writes and not run.automatic
        awaited = [s for s, why in run.reach.missed.items() if patient or isinstance(why, Resting)]
        awaited = [s for s in awaited if not tx.estate.stores[s].gone]
        if undone and run.by_worker and awaited:
            run.details["awaits"] = awaited
            names = ", ".join(f'"{tx.estate.stores[s].name}"' for s in awaited)
            return self._wait(tx, names, f"waits for {names}", settings.retry_after)
        if undone and run.by_worker and patient and run.stalled and tx.host:
            run.details["stalled"] = sorted(run.stalled)
            return self._wait(tx, "a stalled process", "waits for a stalled process to wake or end", 0)
        pending = [f'{what} in "{tx.estate.stores[s].name}"' for s, what in run.reach.pending.items()]
        if undone and pending:
            run.note(f"{' and '.join(pending)} are under way; with --detach, a worker waits for them")
            if run.by_worker:
                patience = min(settings.retry_after * _TAPE_IS_SLOWER, settings.retry_at_most_every)
                return self._wait(tx, ", ".join(pending), f"waits for {', '.join(pending)}", patience)
        code = self.operation.exit_code(tx)
        summary = f"{run.title}: {report.summary(run.counts)}"
        if self.operation.holding_for is not None:
            until = tx.now + self.operation.holding_for
            tx.event("job", f"holds its source copies until {format_time(until, 'minutes')}: {summary}")
            return {"state": State.HOLDING, "not_before": until, "exit_code": code}
        state = State.FAILED if undone else State.DONE
        tx.event(
            "job", f"{'ended with work left' if undone else 'done'}: {summary}", "warning" if code else "info"
        )
        return {"state": state, "exit_code": code, "finished_at": tx.now}

    def _wait(self, tx: Tx, waits_for: str, why: str, seconds: float) -> dict[str, Any]:
        tx.event("job", f"{why}: {self.run.title}", "warning")
        return {"state": State.WAITING, "waits_for": waits_for, "not_before": tx.now + seconds}

    def _broken(self, tx: Tx, error: Exception) -> dict[str, Any]:
        run, settings = self.run, tx.config.archive.worker
        known = isinstance(error, ArchopsError)
        cause = printable(str(error).partition("\n")[0] if known else f"internal error: {error!r}")
        if isinstance(error, Passing):
            tx.event("job", f"broke off ({cause}), and goes on: {run.title}", "warning")
            return {"state": State.QUEUED}
        run.note(cause)
        if run.by_worker and not isinstance(error, Refused) and run.attempts + 1 < _ATTEMPTS:
            delay = min(settings.retry_after * 2**run.attempts, settings.retry_at_most_every)
            return self._wait(tx, "another try", f"broke off ({cause})", delay) | {
                "attempts": run.attempts + 1
            }
        tx.event("job", f"failed ({cause}): {run.title}", "error")
        return {
            "state": State.FAILED,
            "finished_at": tx.now,
            "exit_code": 2 if isinstance(error, Refused) else 3,
        }
