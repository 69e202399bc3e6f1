"""The console's one line to the archive. It reads when something changed, and never holds up a key."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any

import anyio
from anyio.abc import TaskGroup

from archops.core import orders, overview, status
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, NoArchive, first_cause
from archops.core.overview import Overview
from archops.core.status import Coverage
from archops.core.surroundings import Surroundings
from archops.core.tasks import task_group

_TICK = 1.0
_BUSY_TICKS, _IDLE_TICKS = 3, 30
"""A dead process and the passing of time write nothing, so these many ticks bring a fresh look anyway."""
_PROBE_TICKS = 20


def explain(error: BaseException) -> str:
    error = first_cause(error)
    return (
        str(error)
        if isinstance(error, ArchopsError)
        else f"internal error: {error!r}. No stored file was harmed."
    )


class Feed:
    """`changed` is called whenever `overview`, `trouble` or `absent` may have changed."""

    simulated = False

    def __init__(
        self, directory: Path, around: Surroundings, read_only: bool, changed: Callable[[], None]
    ) -> None:
        self.directory, self.around, self.read_only, self._changed = directory, around, read_only, changed
        self.overview: Overview | None = None
        self.trouble: str | None = None
        """Why what is shown may be out of date."""
        self.absent = False
        """Whether the directory has no archive."""
        self._engine: Engine | None = None
        self._group: TaskGroup | None = None
        self._scope = anyio.CancelScope()
        self._wake = anyio.Event()
        self._down: dict[int, str | None] = {}
        self._covered: dict[int, Coverage] | None = None
        self._counted_for: object = None
        self._surveying = False
        self.pending = 1
        """Calls under way, and one more while a look is wanted."""
        self._wanted = True
        self._progress = anyio.Event()

    @property
    def engine(self) -> Engine:
        if self._engine is None:
            raise ArchopsError(self.trouble or "the archive is not open yet.")
        return self._engine

    def now(self) -> float:
        return self.around.clock.now()

    async def order(self, verb: str, /, **values: Any) -> Any:
        """Every change to the archive goes through here."""
        return await orders.carry_out(self.engine, verb, **values)

    def _open(self) -> AbstractAsyncContextManager[Engine]:
        return Engine.open(self.directory, self.around, read_only=self.read_only)

    def start(self) -> None:
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        self._scope.cancel()
        await asyncio.wait([self._task], timeout=3)

    def call(self, work: Callable[[], Awaitable[object]], failed: Callable[[str], None]) -> None:
        """Run `work` in the background. Whatever it raises reaches `failed`, in words."""

        async def guarded() -> None:
            try:
                await work()
            except Exception as error:
                failed(explain(error))
            finally:
                self._finished(1)

        assert self._group
        self.pending += 1
        self._group.start_soon(guarded)

    def _finished(self, count: int) -> None:
        self.pending -= count
        self._progress.set()
        self._progress = anyio.Event()

    async def idle(self) -> None:
        while self.pending:
            await self._progress.wait()

    def hurry(self) -> None:
        """Look again now."""
        self.pending += not self._wanted
        self._wanted = True
        self._wake.set()

    async def _run(self) -> None:
        with self._scope:
            async with task_group() as self._group:
                while True:
                    wanted = self._take_wish()
                    try:
                        async with self._open() as self._engine:
                            self.absent = False
                            await self._watch(wanted)
                    except Exception as error:
                        self._engine, self.absent = None, isinstance(error, NoArchive)
                        self._report(None if self.absent else explain(error))
                    self._finished(wanted)
                    await self._rest(3 * _TICK)

    def _take_wish(self) -> bool:
        wanted, self._wanted, self._wake = self._wanted, False, anyio.Event()
        return wanted

    async def _rest(self, seconds: float) -> None:
        with anyio.move_on_after(seconds):
            await self._wake.wait()

    def _report(self, trouble: str | None) -> None:
        self.trouble = trouble
        self._changed()

    def _look(self, tx: Tx) -> Overview:
        return overview.look(tx, self.engine, self._down, self._covered)

    async def _watch(self, wanted: bool) -> None:
        engine, seen, tick, stale = self.engine, None, 0, 0
        while True:
            try:
                await engine.refresh()
                edition = await engine.read(overview.edition), engine.config, engine.config_error
                busy = self.overview and (self.overview.worker or self.overview.queues)
                if (
                    wanted
                    or self.trouble
                    or edition != seen
                    or stale >= (_BUSY_TICKS if busy else _IDLE_TICKS)
                ):
                    self.overview = await engine.read(self._look)
                    seen, stale = edition, 0
                    self._report(None)
                self._survey_if_due(tick)
            except Exception as error:
                self._report(explain(error))
            self._finished(wanted)
            await self._rest(_TICK)
            wanted, tick, stale = self._take_wish(), tick + 1, stale + 1

    def _survey_if_due(self, tick: int) -> None:
        """Probes, and the count of late audits, may be slow: they run beside the loop."""
        assert self.overview
        ended = [job.id for job in self.overview.jobs if job.ended][:1]
        milestone = ended, self.engine.config, tick // (_PROBE_TICKS * (1 if self.overview.queues else 15))
        recount = milestone != self._counted_for
        if self._surveying or (tick % _PROBE_TICKS and not recount):
            return

        async def survey() -> None:
            try:
                if recount:
                    self._covered, self._counted_for = await self.engine.read(status.coverage), milestone
                    self.hurry()
                down = await self.engine.probe_all()
                if self.read_only and down != self._down:  # otherwise the catalogue has the news
                    self._down = down
                    self.hurry()
            finally:
                self._surveying = False

        self._surveying = True
        self.call(survey, self._report)
