"""A worker's part where hosts share the catalogue: it says what it reaches, and takes errands and questions."""

import logging
import os
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import anyio
from anyio.abc import TaskGroup
from sqlalchemy import func, select

from archops import __version__
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, Refused
from archops.core.fleet import hand, hosts, questions, roll, routing
from archops.core.fleet.courier import REAPER
from archops.core.fleet.foreman import ERRAND
from archops.core.fleet.questions import QUESTION, Answerers

log = logging.getLogger("archops.worker")

_SKEW = 10.0
"""Seconds by which a host's clock may differ from the database's. Leases are kept by the hosts' clocks."""


class Member:
    def __init__(
        self, engine: Engine, row: Mapping[str, Any], answerers: Answerers, wake: Callable[[], None]
    ) -> None:
        self._engine, self._row, self._answerers, self._wake = engine, row, answerers, wake
        self._holder: str = row["holder"]
        self._stores: Sequence[str] = row["stores"]
        self._queues = [REAPER]
        self._next_beat = 0.0
        self.reaches: list[int] = []
        self.running: set[tuple[str, int]] = set()

    def admit(self, tx: Tx) -> None:
        """Raise `Refused` if it is not to work beside the others."""
        for other in roll.present(tx, self._engine.presence.alive):
            if other.version != __version__:
                raise Refused(
                    f"this is archops {__version__}, and the worker {other.pid} on {other.host} is {other.version}.\n"
                    "All hosts must run the same version. To upgrade, stop every worker first."
                )
        theirs = tx.value(select(func.extract("epoch", func.clock_timestamp())))
        if abs(skew := time.time() - float(theirs)) > _SKEW:
            raise Refused(
                f"this host's clock is {abs(skew):,.0f} s off the database's. Set it, and keep it by NTP."
            )

    def start(self, group: TaskGroup) -> None:
        engine = self._engine
        errand = partial(hand.run_errand, engine, worker=self._holder)
        question = partial(questions.answer, engine, self._answerers, self._holder)
        for queues, kind, work, at_once in (
            (self._queues, ERRAND, errand, 4 * engine.config.archive.worker.jobs),
            ([QUESTION], QUESTION, question, len(os.sched_getaffinity(0))),
        ):
            if kind == ERRAND or self._answerers:
                group.start_soon(
                    engine.courier.serve, queues, kind, partial(self._receive, group, kind, work), at_once
                )
        group.start_soon(self._beat)

    async def _receive(
        self, group: TaskGroup, kind: str, work: Callable[[int], Awaitable[None]], number: int
    ) -> None:
        """The work is a task of the worker's own, which goes on if the courier has to start again."""
        done = anyio.Event()

        async def whole() -> None:
            try:
                await work(number)
            except Exception as error:
                log.warning(
                    "%s %d broke off: %s", kind, number, error, exc_info=not isinstance(error, ArchopsError)
                )
            finally:
                self.running.discard((kind, number))
                done.set()
                self._wake()

        if (kind, number) not in self.running and (kind == QUESTION or not self._engine.out_of_step):
            self.running.add((kind, number))
            group.start_soon(whole)
            await done.wait()

    async def _beat(self) -> None:
        while True:
            await self._engine.clock.sleep(self._engine.pace.poll)
            with suppress(ArchopsError):
                await self.attend()

    async def attend(self) -> None:
        """Renew its lease if that is due, tell what it reaches if that has changed, and bury this host's dead."""
        engine = self._engine

        def reached(tx: Tx) -> list[int]:
            mine = [v for v in tx.estate.present() if v.name in (self._stores or [v.name]) and not v.closed]
            return [view.id for view in mine if engine.reached.get(view.id) and not engine.out_of_step]

        def renew(tx: Tx) -> list[int]:
            hosts.bury(tx, hosts.dead(tx, engine.presence))
            now = {"reaches": reached(tx), "lease_until": tx.now + engine.pace.lease}
            tx.upsert(t.worker, [{**self._row, **now}], lambda _: now)
            return reached(tx)

        if engine.clock.now() >= self._next_beat or await engine.read(reached) != self.reaches:
            self.reaches = await engine.write(renew)
            self._queues[:] = [*routing.queues(self.reaches), REAPER]
            self._next_beat = engine.clock.now() + engine.pace.lease / 6

    def suits(self, tx: Tx, params: Mapping[str, Any], host: str | None) -> bool:
        workers = roll.present(tx, self._engine.presence.alive)
        me = tx.row(t.worker.select().where(t.worker.c.holder == self._holder))
        return me is not None and roll.suits(tx, me, workers, params, host)
