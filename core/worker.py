"""Runs the archive unattended: queued jobs, due work, and probes of every store."""

import logging
import os
import socket
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import anyio
from anyio.abc import TaskGroup

from archops import __version__
from archops.core import chores, duties, pausing
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.chores import Chores
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, CatalogueError, LeaseLost, Passing
from archops.core.estate import StoreView
from archops.core.fleet import hosts
from archops.core.fleet.questions import Answerers
from archops.core.jobs import dispatch, queue, report
from archops.core.jobs.queue import State
from archops.core.jobs.reach import libraries
from archops.core.jobs.runner import run_job
from archops.core.tasks import task_group, together

log = logging.getLogger("archops.worker")


class _Tried(NamedTuple):
    size: int
    again_at: float
    delay: float


class Worker:
    """Cancel `run` to stop it: its jobs go back to the queue.

    With `stores` it takes only the jobs of those stores. With `until_idle` it ends when nothing
    can be done now. `on_demand` is for one that a command or the console started: it does only
    what was queued, waits for stores that those jobs need, and then ends.
    """

    def __init__(
        self,
        engine: Engine,
        stores: Sequence[str] = (),
        *,
        until_idle: bool = False,
        on_demand: bool = False,
        answerers: Answerers | None = None,
    ) -> None:
        self.engine, self.stores = engine, list(stores)
        self._until_idle, self._on_demand = until_idle, on_demand
        self._holder = engine.worker = engine.new_holder()
        self._row = {
            "holder": self._holder, "host": socket.gethostname(), "pid": os.getpid(), "version": __version__,
            "started_at": engine.clock.now(), "stores": self.stores,
        }  # fmt: skip
        self._member = None
        if engine.catalogue.shared:
            from archops.core.fleet.member import Member

            self._member = Member(engine, self._row, answerers or {}, lambda: self._news.set())
        self._running: dict[int, int] = {}
        """The priority of each job that this worker is running."""
        self._probing: set[int] = set()
        self._tried: dict[str, _Tried] = {}
        self._rest: dict[int, float] = {}
        """When jobs may be started again whose failure could not even be recorded."""
        self._trouble: str | None = None
        self._next_probe = self._next_review = 0.0
        self._news = anyio.Event()
        self._chores = Chores(engine, self._tends, on_demand, self.wake)
        self.jobs: list[int] = []
        """With `until_idle`, the jobs that it ran."""

    async def run(self) -> None:
        engine = self.engine
        engine.must_be_writable()
        for name in self.stores:
            (await engine.estate()).store(name)
        engine.presence.enter(self._holder)
        try:
            if await engine.write(self._enrol):
                if self._until_idle or (self._member and self._on_demand):
                    await together([self._probe(view) for view in await self._watched()])
                async with task_group() as group:
                    if self._member:
                        await self._member.attend()
                        self._member.start(group)
                    group.start_soon(self._tick)
                    while not await self._turn(group):
                        await self._news.wait()
                    group.cancel_scope.cancel()
                for failure in await chores.report(engine):
                    log.warning("%s", failure)
        finally:
            with anyio.CancelScope(shield=True), suppress(ArchopsError):
                await engine.write(self._sign_off)
            engine.presence.leave(self._holder)

    def _enrol(self, tx: Tx) -> bool:
        alive = self.engine.presence.alive
        hosts.strike_off(tx, [row.holder for row in tx.rows(t.worker.select()) if not alive(row.holder)])
        if self._on_demand and not dispatch.worker_wanted(tx, self.engine):
            return False
        if self._member:
            self._member.admit(tx)
        lease = {"lease_until": tx.now + self.engine.pace.lease} if self._member else {}
        tx.run(t.worker.insert().values({**self._row, **lease}))
        if not self._on_demand:
            tx.event("worker", "started")
        log.info("started")
        return True

    def _sign_off(self, tx: Tx) -> None:
        if tx.run(t.worker.delete().where(t.worker.c.holder == self._holder)).rowcount:
            if not self._on_demand:
                tx.event("worker", "stopped")
            log.info("stopped")

    async def _tick(self) -> None:
        while True:
            await self.engine.clock.sleep(self.engine.pace.poll)
            self._news.set()

    def wake(self, *, probe: bool = False) -> None:
        """Look for work now, and with `probe` at every store, instead of when the next look is due."""
        self._next_review = 0
        self._next_probe *= not probe
        self._news.set()

    async def _turn(self, group: TaskGroup) -> bool:
        """Start what can be started. Say whether it is time to end."""
        self._news = anyio.Event()
        engine, busy = self.engine, self._busy
        try:
            await engine.refresh()
            if self._member:
                await self._member.attend()
            engine.must_be_in_step()
            now, settings = engine.clock.now(), engine.config.archive.worker
            if now >= self._next_probe:
                self._next_probe = now + settings.probe_every
                for view in await self._watched():
                    if view.id not in self._probing:
                        self._probing.add(view.id)
                        group.start_soon(self._probe, view)
            if now >= self._next_review:
                self._next_review = now + settings.probe_every
                if not self._on_demand:
                    await self._review(group)
                elif self._chores.reporting:
                    self._chores.start(group, await engine.read(self._chores.due))
            for row in await engine.read(self._ready):
                if len(self._running) < settings.jobs or row.priority > max(self._running.values()):
                    self._running[row.id] = row.priority
                    group.start_soon(self._work, row)
            self._trouble = None
            if busy or self._busy:
                return False
            return self._until_idle or (self._on_demand and await engine.write(self._end_if_idle))
        except ArchopsError as error:
            if self._until_idle:
                raise
            if str(error) != self._trouble:
                log.warning("%s", error)
            self._trouble = str(error)
            return False

    @property
    def _busy(self) -> bool:
        return bool(self._running or self._chores.running or (self._member and self._member.running))

    async def _watched(self) -> list[StoreView]:
        views = (await self.engine.estate()).present()
        return [view for view in views if not (self._member and self.stores) or view.name in self.stores]

    def _tends(self, view: StoreView) -> bool:
        return view.id in self._member.reaches if self._member else view.name in (self.stores or [view.name])

    def _serves(self, tx: Tx, params: Mapping[str, Any], host: str | None = None) -> bool:
        if self._member:
            return self._member.suits(tx, params, host)
        return not self.stores or any(params.get(key) in self.stores for key in ("store", "target", "to"))

    async def _probe(self, view: StoreView) -> None:
        try:
            with suppress(ArchopsError):
                before, answer = self.engine.reached.get(view.id), await self.engine.probe(view)
                if self._member:
                    if before != self.engine.reached[view.id]:
                        self.wake()
                elif isinstance(answer, Exception) != bool(view.unreachable):
                    self.wake()
        finally:
            self._probing.discard(view.id)

    async def _review(self, group: TaskGroup) -> None:
        """File the work that is due, less what was tried lately and came to nothing."""
        engine, settings = self.engine, self.engine.config.archive.worker
        if await engine.read(duties.settled_levels):
            await engine.write(duties.note_levels)
        due, unfinished, small = await engine.read(
            lambda tx: (
                [
                    d
                    for d in duties.due(tx, libraries(engine, tx.estate))
                    if self._serves(tx, d.request.params)
                ],
                queue.unfinished(tx),
                self._chores.due(tx),
            )
        )
        self._chores.start(group, small)
        in_hand = {row.title for row in unfinished if row.automatic}
        wanted = in_hand | {duty.request.title for duty in due}
        self._tried = {title: tried for title, tried in self._tried.items() if title in wanted}
        for request, size in due:
            last, now = self._tried.get(request.title), engine.clock.now()
            stuck = last is not None and last.size == size
            if request.title in in_hand:
                continue
            if last and stuck and now < last.again_at:
                continue
            delay = (
                min(last.delay * 2, settings.retry_at_most_every) if last and stuck else settings.retry_after
            )
            await engine.write(
                partial(queue.submit, request=request, alive=engine.presence.alive), queue.WORKER
            )
            self._tried[request.title] = _Tried(size, engine.clock.now() + delay, delay)

    def _mine(self, tx: Tx) -> list[Any]:
        rows = [row for row in queue.unfinished(tx) if self._serves(tx, row.params, row.host)]
        return [
            row
            for row in rows
            if row.id not in self._running and not (self._on_demand and queue.unasked(row))
        ]

    def _ready(self, tx: Tx) -> list[Any]:
        def ready(row: Any) -> bool:
            if self._rest.get(row.id, 0) > tx.now or not queue.free(row, tx.now, self.engine.presence.alive):
                return False
            if row.state == State.WAITING and (stalled := row.details.get("stalled")):
                return not tx.row(t.hold.select().where(t.hold.c.holder.in_(stalled)))
            if row.state in (State.WAITING, State.HOLDING):
                awaited = [tx.estate.stores[store] for store in row.details.get("awaits", ())]
                back = [
                    v.gone or (not v.closed and not v.unreachable and v.settings.open_at(tx.now))
                    for v in awaited
                ]
                return bool(row.not_before <= tx.now and (any(back) or not awaited))
            return row.state in (State.QUEUED, State.RUNNING)

        rows = [r for r in self._mine(tx) if ready(r) and not queue.behind(tx, r, self.engine.presence.alive)]
        return [] if rows and pausing.paused_by(tx) else rows

    def _end_if_idle(self, tx: Tx) -> bool:
        """In one transaction, so that a job filed at this moment finds either this worker or none."""
        open_ = [row for row in self._mine(tx) if "stalled" not in row.details]  # which may be this process
        if self._ready(tx) or any(row.state in (State.QUEUED, State.WAITING) for row in open_):
            return False
        self._sign_off(tx)
        return True

    async def _work(self, row: Any) -> None:
        def find(tx: Tx) -> int:
            if queue.get(tx, row.id).state == State.HOLDING:
                queue.release(tx, row.id)
            return int(row.id)

        log.info("job %d begins: %s", row.id, row.title)
        try:
            job = await dispatch.job(self.engine, await run_job(self.engine, find, by_worker=True))
            log.info("job %d is %s: %s", row.id, job.state, report.summary(job.counts))
        except Exception as error:
            passing = self._member and isinstance(error, Passing | CatalogueError | LeaseLost)
            pause = self.engine.pace.poll if passing else self.engine.config.archive.worker.retry_after
            self._rest[row.id] = self.engine.clock.now() + pause
            log.error("job %d broke off: %s", row.id, error, exc_info=not isinstance(error, ArchopsError))
        finally:
            del self._running[row.id]
            if self._until_idle:
                self.jobs.append(row.id)
            self.wake()
