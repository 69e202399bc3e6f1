"""One run of a scenario. Its course depends on the seed and on the orders with their times, and on nothing else."""

import logging
import math
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import anyio

from archops.config.drill.orders import INSTRUCTORS, Order
from archops.config.drill.scenario import Entry, Scenario
from archops.core import segments, status
from archops.core.catalogue import census
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, Refused
from archops.core.health import Health
from archops.core.jobs import dispatch
from archops.core.tasks import task_group
from archops.core.worker import Worker
from archops.sim.drill import outcome
from archops.sim.drill.desk import Desk
from archops.sim.drill.faults import Faults
from archops.sim.drill.outcome import Outcome, Sample
from archops.sim.drill.traffic import Traffic
from archops.sim.drill.world import World

T = TypeVar("T")

SAMPLES = 120

logging.getLogger("archops.worker").addHandler(logging.NullHandler())  # its news is in the events too


class NoRoom(Refused):
    def __init__(self, collection: str, reason: str | None) -> None:
        super().__init__(f"archive.collections.{collection}: the scenario's stores cannot hold it: {reason}.")
        self.where = ("archive", "collections", collection)


class Drill:
    """Time passes only in `advance`. One thread at a time may use it."""

    def __init__(self, name: str, scenario: Scenario, seed: int) -> None:
        self.name, self.scenario, self.seed = name, scenario, seed
        self.world = World(scenario, seed, Path(tempfile.mkdtemp(prefix="archops-drill-")))
        self.faults, self.traffic = Faults(self.world), Traffic(self.world)
        self.desk = Desk(self.world, self.faults, self.traffic)
        self.orders: list[tuple[float, Order]] = []
        self._refusals: dict[int, str] = {}
        """By place in `orders`."""
        self.samples: list[Sample] = []
        self._main = self.world.loop.start(self._live())
        try:
            self.advance(0)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        try:
            self._main.cancel()
            self.world.loop.advance(self.now + 60, self._main.done)
        finally:
            shutil.rmtree(self.world.directory, ignore_errors=True)

    @property
    def now(self) -> float:
        return self.world.now

    def advance(self, to: float, stop: Callable[[], object] = bool) -> None:
        """Let time pass until `to`, the drill's end, or `stop` holds."""
        self.world.loop.advance(min(to, self.scenario.duration), lambda: self._main.done() or stop())
        if self._main.done():
            self._main.result()

    def on_the_second(self) -> float:
        """Orders and ends fall on whole seconds, which a recording holds exactly."""
        self.advance(math.ceil(self.now))
        return self.now

    def order(self, order: Order) -> Any:
        """One that is refused is recorded too, since even that may use up an id."""
        if order.verb in INSTRUCTORS and not self.scenario.sandbox:
            raise Refused(f"{order.verb} is an order for the sandbox only.")
        self.orders.append((self.on_the_second(), order))
        try:
            return self.world.loop.run(self.desk.carry_out(order), self.scenario.duration)
        except TimeoutError:
            raise Refused("the drill ended first.") from None
        except ArchopsError as error:
            self._refusals[len(self.orders) - 1] = f" (refused: {str(error).splitlines()[0].rstrip('.')})"
            raise
        finally:
            self.samples.append(self._figures())

    def read(self, work: Callable[[Tx], T]) -> T:
        """Look at the catalogue. It changes nothing in the drill's course."""
        return self.world.catalogue.call(self.world.engine.in_tx(work), write=False)

    async def _live(self) -> None:
        world, scenario = self.world, self.scenario
        world.write_settings(scenario.archive.levels)
        async with (
            Engine.open(world.directory, world.surroundings()) as world.engine,
            task_group() as world.tasks,
        ):
            await self._stock()
            world.worker = Worker(world.engine)
            world.tasks.start_soon(world.worker.run)
            world.tasks.start_soon(self._mind_segments)
            world.tasks.start_soon(self._sample)
            for store in world.stores.values():
                world.tasks.start_soon(self.faults.wear, store)
            for name, flow in scenario.traffic:
                world.tasks.start_soon(self.traffic.flow, name, flow)
            for number, entry in enumerate(scenario.timeline):
                world.tasks.start_soon(self._unfold, number, entry)
            await anyio.sleep_forever()

    async def _stock(self) -> None:
        """Fill the archive through the engine, in no time and at no cost."""
        world, archive = self.world, self.scenario.archive
        for name, equipment in archive.stores.items():
            (await world.install(name, equipment)).instant = True
        for name, holding in archive.collections.items():
            request, _ = self.traffic.ingest(name, holding.files, holding.stores)
            result = await dispatch.run(
                world.engine, replace(request, params={**request.params, "level": holding.level})
            )
            if len(world.truth.accepted[name]) < holding.files:
                raise NoRoom(name, result.problems[0].reason)
        for store in world.stores.values():
            store.instant, store.medium.read_cost = False, 0
        await world.engine.probe_all()
        world.log.clear()

    async def _mind_segments(self) -> None:
        """Wake the worker when an audit's segment begins."""
        world = self.world
        while True:
            now, levels = world.clock.now(), world.engine.config.archive.levels.values()
            due = min(segments.segment_start(v.audit, now) + v.audit.every / v.audit.segments for v in levels)
            await world.polls.sleep(due - now + 0.001)
            world.worker.wake()

    async def _sample(self) -> None:
        while True:
            self.samples.append(self._figures())
            await self.world.vigil.sleep(min(self.scenario.duration / SAMPLES, self.world.grain))

    def _figures(self) -> Sample:
        self.world.bill()
        return self.present()

    def present(self) -> Sample:
        """With the cost as last billed, since a bill at a time of the screen's choosing would change the total."""
        world, known = self.world, self.read(census.files_by_health)
        queued = sum(store.queued for store in world.stores.values())
        return Sample(
            self.now, known[Health.AT_RISK], known[Health.LOST], world.truth.states["at_risk"],
            world.truth.states["lost"], world.spent, queued,
        )  # fmt: skip

    async def _unfold(self, number: int, entry: Entry) -> None:
        world, rng = self.world, self.world.rng(f"timeline {number}")
        wait = (
            entry.at + rng.uniform(0, entry.within) + (rng.expovariate(1 / entry.every) if entry.every else 0)
        )
        while True:
            await world.clock.sleep(wait)
            if entry.unless_serviced not in self.faults.serviced:
                incident = entry.fault and self.faults.strike(entry, rng)
                if entry.news:
                    await world.tell(entry.news)
                    if incident:
                        incident.told_at = self.now
                if entry.do:
                    with suppress(ArchopsError):
                        await self.desk.carry_out(entry.do)
            if not entry.every:
                return
            wait = rng.expovariate(1 / entry.every)

    def measures(self) -> dict[str, float]:
        """Each objective's figure so far, in truth."""
        world, truth, delays = self.world, self.world.truth, self.traffic.delays()
        alerts = self.read(lambda tx: status.assess(tx, world.engine, {}, {})).alerts
        return {
            "files_lost": truth.states["lost"],
            "files_at_risk": truth.states["at_risk"],
            "time_at_risk": truth.exposure() / sum(map(len, truth.accepted.values())),
            "access_delay": delays["access"],
            "ingest_delay": delays["ingest"],
            "budget": world.spent,
            "alerts": sum(alert.severity == "error" for alert in alerts),
        }

    def finish(self) -> Outcome:
        """End the drill where it stands."""
        self.on_the_second()
        world, samples = self.world, [*self.samples, self._figures()]
        objectives = outcome.judge(self.scenario.objectives, self.measures())
        orders = [(at, f"{order}{self._refusals.get(n, '')}") for n, (at, order) in enumerate(self.orders)]
        return Outcome(
            self.name, self.seed, all(each.met for each in objectives), outcome.score(objectives),
            world.truth.states["lost"], world.trace, self.now, objectives,
            {name: round(cost, 2) for name, cost in world.costs.items()},
            list(map(outcome.episode, world.truth.incidents)), orders, samples, world.truth.violations,
        )  # fmt: skip
