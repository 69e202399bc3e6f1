"""The console's line to a drill, and the drill's clock as the trainee works it."""

import math
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any

import anyio

from archops.config.units import DAY, HOUR
from archops.console.tui.feed import Feed
from archops.core import overview, status
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.overview import Overview
from archops.sim.drill.alarms import Urgency
from archops.sim.drill.session import Session
from archops.sim.loop import EPOCH

SPEEDS = (1, 60, 600, HOUR, 6 * HOUR, DAY, 3 * DAY, 10 * DAY)
"""Seconds of the drill in one of the trainee's."""
_BEAT, _FRAME = 0.05, 0.4


class DrillFeed(Feed):
    simulated = True

    def __init__(self, session: Session, changed: Callable[[], None], held: Callable[[], bool]) -> None:
        """The clock stands while `held`, as when a dialog is open."""
        world = session.drill.world
        super().__init__(world.directory, world.engine.around, session.watching, changed)
        self.session, self._held = session, held
        fitting = [n for n, speed in enumerate(SPEEDS) if speed <= session.play.scenario.duration / 120]
        self.gear = fitting[-1]
        self.running = self.racing = False
        self._turn = 0

    def now(self) -> float:
        return EPOCH + self.session.glance.now

    def _open(self) -> AbstractAsyncContextManager[Engine]:
        return nullcontext(self.session.window)

    def _look(self, tx: Tx) -> Overview:
        return overview.look(tx, self.engine, {}, status.coverage(tx))

    def _survey_if_due(self, tick: int) -> None:
        """The drill's worker probes."""

    async def order(self, verb: str, /, **values: Any) -> Any:
        return await self.session.order(verb, values)

    def pause(self) -> None:
        self._turn, self.running, self.racing = self._turn + 1, False, False
        self.hurry()

    def run(self) -> None:
        self.pause()
        self.running = True
        self.call(lambda turn=self._turn: self._run_clock(turn), self._broke)  # type: ignore[misc]

    def race(self, to: float = math.inf, urgency: Urgency | None = None) -> None:
        """Go to a time, earlier or later, or to the next alarm, as fast as can be."""
        self.pause()
        self.racing = True
        self.call(lambda turn=self._turn: self._race(turn, to, urgency), self._broke)  # type: ignore[misc]

    def _broke(self, why: str) -> None:
        self.pause()
        self._report(why)

    async def _run_clock(self, turn: int) -> None:
        """After a busy spell it catches up by one second at most."""
        session, then, shown = self.session, anyio.current_time(), 0.0
        due = session.glance.now
        while turn == self._turn:
            now, speed = anyio.current_time(), SPEEDS[self.gear]
            due = min(due + (now - then) * speed, session.glance.now + speed)
            if self._held():
                due = session.glance.now
            elif await session.advance(due, Urgency.ALARM) or session.over:
                return await self._stop(turn)
            if now - shown >= _FRAME and not self._held():
                shown = now
                self.hurry()
            then = now
            await anyio.sleep(_BEAT * (session.glance.now + 0.001 >= due))
        return None

    async def _race(self, turn: int, to: float, urgency: Urgency | None) -> None:
        session, shown = self.session, anyio.current_time()
        if to < session.glance.now:
            await session.rewind()
        while turn == self._turn and not session.over and session.glance.now + 0.001 < to:
            if await session.advance(to, urgency):
                break
            if anyio.current_time() - shown >= _FRAME:
                shown = anyio.current_time()
                self.hurry()
        await self._stop(turn)

    async def _stop(self, turn: int) -> None:
        if self.session.over:
            await self.session.finish()
        if turn == self._turn:
            self.pause()
