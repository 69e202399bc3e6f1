"""A drill behind a screen. It lives in a thread of its own, so that no key waits for the simulation."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from archops.config.drill.equipment import Equipment
from archops.config.drill.orders import Order
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.estate import StoreView
from archops.sim.drill import results
from archops.sim.drill.alarms import Alarm, Alarms, Urgency
from archops.sim.drill.desk import Awaited
from archops.sim.drill.drill import Drill
from archops.sim.drill.outcome import Outcome, Sample
from archops.sim.drill.play import Play
from archops.sim.stores.tape import SimTape
from archops.storage.contract import Space, Store
from archops.storage.errors import Unreachable
from archops.storage.wrappers import ReadOnlyStore

T = TypeVar("T")

_SLICE = 0.05
"""Seconds of real time after which the simulation lets the screen's questions in."""


class Plant(NamedTuple):
    """A store's equipment, as one who stands before it sees it."""

    name: str
    equipment: Equipment
    resources: int
    working: int
    busy: int
    queued: int
    mounts: int | None
    price: float
    """Of a GB for a year, today."""


@dataclass(frozen=True)
class Glance:
    """What the trainee may know beyond the catalogue. The samples' truth is for the debrief alone."""

    now: float
    plants: Sequence[Plant]
    samples: Sequence[Sample]
    spent: float
    delays: Mapping[str, float]
    waiting: Mapping[str, int]
    routes: Mapping[str, str]
    awaited: Sequence[Awaited]
    alarms: Sequence[Alarm]
    hint: str
    last_order: tuple[float, Order] | None


class Window(Engine):
    """The drill's engine as a console may use it: it reads the catalogue, and touches nothing."""

    read_only = True

    def __init__(self, session: "Session") -> None:
        self._session = session

    def __getattr__(self, name: str) -> Any:
        if name not in ("config", "config_error", "catalogue", "presence", "clock", "pace", "directory"):
            raise AttributeError(name)
        return getattr(self._session.drill.world.engine, name)

    async def read(self, work: Callable[[Tx], T]) -> T:
        return await self._session.call(lambda: self._session.drill.read(work))

    def store(self, view: StoreView) -> Store:
        """For what its back end declares, such as drives."""
        return ReadOnlyStore(self._session.drill.world.engine.store(view))

    async def refresh(self) -> None:
        """The drill's own engine keeps up with its configuration."""

    async def probe(self, view: StoreView) -> Space | Unreachable | None:
        """The worker's last answer."""
        if why := view.closed or view.unreachable:
            return Unreachable(why)
        return Space(view.total, view.free or 0) if view.total else None


class Session:
    drill: Drill
    glance: Glance

    def __init__(self, play: Play, record_to: Path | None = None) -> None:
        self.play, self.window = play, Window(self)
        self._thread = ThreadPoolExecutor(1, "drill")
        self.watching = play.replay is not None or play.by_reference
        stamp = f"{datetime.now():%Y%m%d-%H%M%S}-{Path(play.name).stem}.yaml"
        self.record_to = None if self.watching else record_to or results.directory() / stamp
        self.hints: set[str] = set()
        """Those that were asked for."""
        self.outcome: Outcome | None = None
        self.unsaved: str | None = None
        """Why the recording or the result could not be written."""
        self._begin()

    def _begin(self) -> None:
        self.drill, self._operator = self.play.begin()
        self._alarms = Alarms(self.drill)
        self._look()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self.drill.close()

    async def call(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(work))

    @property
    def over(self) -> bool:
        return self.outcome is not None or self.glance.now >= round(self.play.end, 3)

    def _look(self) -> None:
        drill, world = self.drill, self.drill.world
        self._alarms.since(0, Urgency.ALARM)
        plants = [
            Plant(
                name, store.equipment, store.pool.size, store.pool.working, store.pool.busy, store.queued,
                store.mounts if isinstance(store, SimTape) else None, store.medium.storage_price(),
            )
            for name, store in world.stores.items()
        ]  # fmt: skip
        self.glance = Glance(
            drill.now, plants, [*drill.samples, drill.present()], world.spent, drill.traffic.delays(),
            drill.traffic.waiting(), dict(drill.traffic.routes), sorted(drill.desk.awaited.values()),
            list(self._alarms.all), self._alarms.hint, drill.orders[-1] if drill.orders else None,
        )  # fmt: skip

    async def advance(self, to: float, urgency: Urgency | None = None) -> bool:
        """Run toward `to` for one slice of real time. Say whether an alarm of that urgency stopped it."""

        def run() -> bool:
            count, deadline = len(self._alarms.all), time.monotonic() + _SLICE

            def alarmed() -> bool:
                return urgency is not None and self._alarms.since(count, urgency)

            began = self.drill.now
            self._operator.play(
                self.drill,
                min(to, self.play.end),
                lambda: alarmed() or (self.drill.now > began and time.monotonic() > deadline),
            )
            self._look()
            return alarmed()

        return await self.call(run)

    async def rewind(self) -> None:
        """The past cannot be undone, but it can be played again."""

        def run() -> None:
            old, self.outcome = self.drill, None
            self._begin()
            old.close()

        await self.call(run)

    async def order(self, verb: str, values: Mapping[str, Any]) -> Any:
        def run() -> Any:
            try:
                return self.drill.order(order)
            finally:
                self._record()
                self._look()

        if self.watching or self.over:
            raise Refused("this is a replay." if self.watching else "the drill is over.")
        try:
            order = Order.of(verb, **values)
        except ValueError as error:
            raise Refused(f"{error}.") from None
        return await self.call(run)

    def _record(self) -> None:
        try:
            if self.record_to:
                self.play.record(self.record_to, self.drill, self.outcome)
        except Refused as error:
            self.unsaved = str(error)

    async def finish(self) -> Outcome:
        """End the drill where it stands, and save the trainee's result."""

        def run() -> Outcome:
            if self.outcome is None:
                self.outcome = done = self.drill.finish()
                self._record()
                self._look()
                if self.record_to and not self.play.scenario.sandbox:
                    facts = done.name, done.seed, done.passed, done.score, done.files_lost, len(self.hints)
                    try:
                        results.save(results.Result(time.time(), *facts, str(self.record_to)))
                    except OSError as error:
                        self.unsaved = f"cannot save the result in {results.directory()}: {error.strerror}."
            return self.outcome

        return await self.call(run)
