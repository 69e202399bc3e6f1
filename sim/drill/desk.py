"""Carries out the orders that only a drill has: money buys equipment, and an instructor plays the world."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pydantic import ValidationError

from archops.config import document
from archops.config.drill.equipment import Equipment
from archops.config.drill.faults import Fault
from archops.config.drill.orders import LEAST_BUSY, Order
from archops.config.drill.scenario import MAX_STORES
from archops.config.levels import exact_duration
from archops.config.schema import Level
from archops.config.units import DAY, counted, format_duration
from archops.core import health, orders, stores
from archops.core.errors import Refused, unknown
from archops.core.estate import Mode
from archops.core.jobs import dispatch, queue
from archops.core.scope import Scope, Selection
from archops.sim.drill.faults import Faults
from archops.sim.drill.traffic import Traffic
from archops.sim.drill.world import World

SERVICE_TIME, SERVICE_PRICE = DAY, 500
RESOURCE_TIME = 2 * DAY
_SETTINGS = ("bwlimit", "concurrency", "windows", "read_only", "cold", "reserve")


class Awaited(NamedTuple):
    due: float
    what: str


class Desk:
    """A method has the name of its order's verb, and says what it did."""

    def __init__(self, world: World, faults: Faults, traffic: Traffic) -> None:
        self._world, self._faults, self._traffic = world, faults, traffic
        self.awaited: dict[tuple[str, str], Awaited] = {}
        self._rng = world.rng("instructor")

    async def carry_out(self, order: Order) -> Any:
        values = dict(order.values)
        if own := getattr(self, order.verb.replace(" ", "_"), None):
            result = await own(**values)
        elif "job" in values:
            for job in await self._jobs(values.pop("job")):
                result = await orders.carry_out(self._world.engine, order.verb, job=job, **values)
        else:
            result = await orders.carry_out(self._world.engine, order.verb, **values)
        self._world.stir()
        return result

    async def _jobs(self, word: str) -> list[int]:
        """A scenario cannot know a job's id, so it may name a kind, for all unfinished jobs of that kind."""
        if word.isascii() and word.isdecimal():
            return [int(word[:19])]
        if found := [row.id for row in await self._world.engine.read(queue.unfinished) if row.kind == word]:
            return found
        raise Refused(f"there is no unfinished {word} job.")

    def _store(self, name: str) -> Equipment:
        if name not in self._world.stores:
            raise unknown("store", name, self._world.stores)
        return self._world.stores[name].equipment

    def _later(self, key: tuple[str, str], what: str, seconds: float, then: Any) -> str:
        async def wait() -> None:
            await self._world.clock.sleep(seconds)
            del self.awaited[key]
            await self._world.tell(await then(), key[1])
            self._world.stir()

        if key in self.awaited:
            raise Refused(f"{self.awaited[key].what} is on its way already.")
        self.awaited[key] = Awaited(self._world.now + seconds, what)
        self._world.tasks.start_soon(wait)
        return f"{what[0].upper()}{what[1:]} comes in {format_duration(seconds)}."

    async def restore(self, collection: str, path: Sequence[str] = (), bwlimit: int | None = None) -> int:
        engine, selection = self._world.engine, Selection(None, collection, path)
        await engine.read(lambda tx: Scope.of(tx, selection.params))
        return await dispatch.detach(engine, await self._traffic.restore(selection, {}), bwlimit)

    async def store_set(self, store: str, settings: Sequence[str]) -> None:
        if barred := [each for each in settings if each.partition("=")[0] not in _SETTINGS]:
            key = barred[0].partition("=")[0]
            raise Refused(f"a simulated store's {key} cannot be changed; these can: {', '.join(_SETTINGS)}.")
        await orders.carry_out(self._world.engine, "store set", store=store, settings=settings)

    async def store_retire(self, store: str) -> None:
        """It is carted off, with whatever is still in it."""
        await orders.carry_out(self._world.engine, "store retire", store=store)
        self._world.bill()
        self._world.closed.add(store)
        self._world.stores[store].medium.wipe()

    def _must_be_bearable(self, segment: float) -> None:
        if segment < (shortest := self._world.grain / 10):
            raise Refused(f"in this drill an audit's segment takes {format_duration(shortest)} at least.")

    async def forecast_adopt(self, **values: Any) -> Any:
        like = self._world.engine.config.archive.levels.get(values.get("like", ""), Level())
        self._must_be_bearable(values.get("every", like.audit.every) / like.audit.segments)
        return await orders.carry_out(self._world.engine, "forecast adopt", **values)

    async def level(
        self, level: str, copies: int | None = None, sites: int | None = None, audit_every: float | None = None,
        segments: int | None = None, repair: str | None = None,
    ) -> str:  # fmt: skip
        engine = self._world.engine
        if (old := engine.config.archive.levels.get(level)) is None:
            raise unknown("level", level, engine.config.archive.levels)
        audit = {"every": audit_every or old.audit.every, "segments": segments or old.audit.segments}
        self._must_be_bearable(audit["every"] / audit["segments"])
        changes = {"copies": copies or old.copies, "repair": repair or old.repair, "audit": audit}
        changes["distinct"] = old.distinct | ({"site": sites} if sites else {})
        try:
            new = Level.model_validate(old.model_dump() | changes)
        except ValidationError as error:
            raise Refused(f"{document.explain(Level, error)[1]}.") from None
        self._world.write_settings(engine.config.archive.levels | {level: new})
        await engine.refresh()
        said = f'level "{level}" is now {health.demand(new)}, audited every {exact_duration(new.audit.every)}'
        await engine.write(lambda tx: tx.event("level", said))
        return f"The {said}."

    async def buy(self, name: str, profile: str, site: str | None = None, capacity: int | None = None) -> str:
        world = self._world
        if name in world.stores or name == LEAST_BUSY:
            raise Refused(f'there is a store "{name}" already. Choose another name.')
        if len(world.stores) + len(self.awaited) >= 2 * MAX_STORES:
            raise Refused(f"a drill has {2 * MAX_STORES} stores at most.")
        usual = Equipment.model_validate({"profile": profile})
        equipment = usual.model_copy(
            update={"site": site, "capacity": capacity or usual.capacity, "cold": profile != "disk-server"}
        )

        async def deliver() -> str:
            world.tasks.start_soon(self._faults.wear, await world.install(name, equipment))
            return "has been delivered, and is ready for copies"

        said = self._later(("buy", name), f'the store "{name}"', equipment.delivery, deliver)
        world.costs["purchases"] += (price := purchase_price(usual, capacity))
        return f"{said} It cost {price:,.0f}."

    async def resources(self, store: str, count: int) -> str:
        what, pool = counted(count, self._store(store).resource), self._world.stores[store].pool

        async def change() -> str:
            self._world.bill()
            self._world.stores[store].resize(count)
            if self._store(store).tape:  # as an operator would tell a real library's planner
                await stores.configure(self._world.engine, store, {"drives": str(count)})
            return f"now has {what}"

        if count > pool.size:
            return self._later(
                ("resources", store), f'the change of "{store}" to {what}', RESOURCE_TIME, change
            )
        return f'"{store}" {await change()}.'

    async def service(self, store: str) -> str:
        async def visit() -> str:
            return f"was serviced. {self._faults.service(store)}"

        self._store(store)
        said = self._later(("service", store), f'a technician for "{store}"', SERVICE_TIME, visit)
        self._world.costs["service"] += SERVICE_PRICE
        return said

    async def route(self, queue: str, store: str) -> str:
        if store != LEAST_BUSY and (await self._world.engine.estate()).store(store).mode == Mode.RETIRED:
            raise Refused(f'store "{store}" is retired.')
        self._traffic.routes[queue] = store
        return f"New {queue} requests go to {'the least busy store' if store == LEAST_BUSY else store}."

    async def deposit(self, files: int, collection: str | None = None) -> int:
        return await self._traffic.deposit(files, collection)

    async def request(self, files: int, collection: str | None = None) -> int:
        return await self._traffic.request(files, collection)

    async def fault(self, **values: Any) -> str:
        for name in values.get("store", ()):
            self._store(name)
        if (incident := self._faults.strike(Fault.of(values), self._rng)) is None:
            raise Refused("no such store is left to strike.")
        return f"{incident.kind.capitalize()} strikes {', '.join(incident.stores)}."


def purchase_price(usual: Equipment, capacity: int | None) -> float:
    return usual.purchase_price * (capacity / usual.capacity if capacity and usual.capacity else 1)
