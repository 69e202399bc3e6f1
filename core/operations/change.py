"""A change that a caller waits for, such as an upload. It is a job, but only its own process can do it.

Whoever resumes it only clears up.
"""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import anyio

from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, Busy
from archops.core.estate import HOSTED
from archops.core.history import leftovers
from archops.core.jobs import queue
from archops.core.jobs.batch import Batch
from archops.core.jobs.lanes import Lanes, name_hash
from archops.core.jobs.operation import Operation, Record
from archops.core.jobs.queue import Request
from archops.core.jobs.run import Run
from archops.core.jobs.runner import run_job
from archops.core.results import JobResult

T = TypeVar("T")

KIND = "change"
_PATIENCE = 30.0
"""Seconds to wait for another job that holds one of the names."""


class Change(Operation):
    result = JobResult

    def __init__(
        self, run: Run, lanes: Lanes, names: Iterable[bytes] = (), work: Callable[[Batch], Awaitable[Any]] | None = None
    ) -> None:  # fmt: skip
        super().__init__(run, lanes)
        self._names, self._work = set(map(name_hash, names)), work
        self.outcome: list[Any] = []

    async def plan(self) -> None:
        if self._work is None:
            intents = await self.engine.read(lambda tx: leftovers.intended(tx, self.run.id))
            self._names, self._work = (
                {name_hash(row.plain) for row in intents},
                partial(leftovers.clear, intents),
            )
            self.run.note("its caller was cut off" + ", so nothing was changed" * bool(intents))
        try:
            await self._hold()
            self.outcome.append(
                await self._work(Batch(self.run, 1, None, [], [], await self.engine.estate()))
            )
        except ArchopsError as error:
            self.outcome.append(error)
            self.run.note(str(error))
            await self.run.write(lambda _: self.run.counts.update(failed=1))
        await self.run.write(self.lanes.let_go)

    async def _hold(self) -> None:
        def take(tx: Tx) -> bool:
            if free := all(self._names.isdisjoint(held) for held in self.lanes.held(tx)):
                self.lanes.hold(tx, 1, self._names)
            return free

        deadline = self.engine.clock.now() + _PATIENCE
        while not await self.run.write(take):
            if self.engine.clock.now() >= deadline:
                raise Busy("another job is working on one of these files. Nothing was changed; try again.")
            await self.engine.clock.sleep(self.engine.pace.pulse / 10)

    async def do(self, batch: Batch) -> Record:
        raise AssertionError("a change queues no items")

    def exit_code(self, tx: Tx) -> int:
        return 3 if self.run.counts["failed"] else 0


async def carry_out(
    engine: Engine, actor: str, title: str, names: Iterable[bytes], work: Callable[[Batch], Awaitable[T]],
    message: str | None = None,
) -> T:  # fmt: skip
    """Do `work` while no other job can touch these plain keys."""
    made, names = list[Change](), list(names)
    hosted = all(name.startswith(HOSTED.encode()) for name in names)

    def file(tx: Tx) -> int:
        tx.actor, params = actor, {"unique": engine.around.new_id(), "message": message, "hosted": hosted}
        return queue.submit(tx, Request(KIND, title, params), engine.presence.alive)

    def make(run: Run, lanes: Lanes) -> Change:
        made.append(Change(run, lanes, names, work))
        return made[0]

    try:
        await run_job(engine, file, by_worker=False, make=make)
    finally:
        if made and not made[0].outcome:
            with anyio.CancelScope(shield=True), suppress(ArchopsError):
                await engine.write(lambda tx: queue.cancel(tx, made[0].run.id), actor)
    if not (made and made[0].outcome):
        raise ArchopsError("its job was stopped by an operator.")
    if isinstance(outcome := made[0].outcome[0], ArchopsError):
        raise outcome
    result: T = outcome
    return result


async def clear_orphans(engine: Engine) -> None:
    """Clear up after the changes whose process has died."""
    for row in await engine.read(queue.unfinished):
        if row.kind == KIND and row.holder and not engine.presence.alive(row.holder):
            await run_job(engine, lambda _, job_id=row.id: job_id, by_worker=False)  # type: ignore[misc]
