"""All that surrounds the engine in a drill: time, stores, money and news."""

import hashlib
import random
from pathlib import Path

import yaml
from anyio.abc import TaskGroup

from archops.config import files
from archops.config.drill.equipment import Equipment
from archops.config.drill.scenario import Scenario
from archops.config.levels import exact_duration, plain_level
from archops.config.schema import FORMAT, Level
from archops.config.units import HOUR, YEAR
from archops.core.engine import Engine
from archops.core.surroundings import Pace, Surroundings
from archops.core.worker import Worker
from archops.sim.drill.catalogue import Logged, MemoryCatalogue
from archops.sim.drill.truth import JOB_BEGAN, Truth
from archops.sim.loop import VirtualClock, VirtualLoop
from archops.sim.stores.medium import Medium, Watcher
from archops.sim.stores.store import SimStore, SimTree
from archops.sim.stores.tape import SimTape
from archops.storage.contract import Content, Spec, Store
from archops.storage.errors import StoreError
from archops.storage.layout import MARKER, Marker

OPERATOR, NEWS = "operator", "news"
_ARCHIVE = "drill"


class _Roster:
    def __init__(self, loop: VirtualLoop) -> None:
        self._loop, self._present = loop, set[str]()

    def enter(self, holder: str) -> None:
        JOB_BEGAN.set(self._loop.time())
        self._present.add(holder)

    def leave(self, holder: str) -> None:
        self._present.remove(holder)

    def alive(self, holder: str) -> bool:
        return holder in self._present


class World:
    """The engine gets only what is made here, so it cannot reach a real store, directory or catalogue."""

    engine: Engine
    worker: Worker
    tasks: TaskGroup

    def __init__(self, scenario: Scenario, seed: int, directory: Path) -> None:
        self.scenario, self.seed, self.directory = scenario, seed, directory
        self.loop = VirtualLoop()
        self.clock, self.polls = VirtualClock(self.loop), VirtualClock(self.loop)
        """The second is the engine's, whose sleeps are all polls."""
        self.vigil = VirtualClock(self.loop)
        """Its sleeps end when the engine finds damage."""
        self.truth = Truth(self.loop.time)
        self.stores: dict[str, SimStore] = {}
        self.closed: set[str] = set()
        """The stores that cost nothing any more."""
        self.trees: dict[str, SimTree] = {}
        self.costs = dict.fromkeys(("storage", "reading", "resources", "purchases", "service"), 0.0)
        self._billed_at = 0.0
        self.log: list[Logged] = []
        """The events that the Events screen shows by default."""
        self._trace = hashlib.sha256()
        self.catalogue = MemoryCatalogue(self._logged)
        self.grain = max(scenario.duration // 60, 60)
        """How often the idle worker looks around. Whatever it could see also wakes it."""

    @property
    def now(self) -> float:
        """Seconds since the drill began."""
        return self.loop.time()

    @property
    def trace(self) -> str:
        return self._trace.hexdigest()

    @property
    def spent(self) -> float:
        return sum(self.costs.values())

    def rng(self, purpose: str) -> random.Random:
        """A stream for each purpose, so that what an operator does leaves the other draws as they were."""
        return random.Random(f"{self.seed}/{purpose}")

    def _logged(self, event: Logged) -> None:
        self._trace.update(ascii((round(event.at * 1000), *event[2:])).encode())
        self.truth.logged(event)
        if event.severity == "error":
            self.vigil.ring()
        if event.severity != "info" or (event.path is None and event.kind != "checked"):
            self.log.append(event)

    def surroundings(self) -> Surroundings:
        total = sum(holding.files for holding in self.scenario.archive.collections.values())
        items, pulse = min(max(total // 6, 25), 1000), min(max(self.grain // 10, 10), 6 * HOUR)
        pace = Pace(items, items, 2**62, 2**62, pulse, lease=1000 * pulse, poll=self.grain, block=0)
        roster = _Roster(self.loop)
        return Surroundings(
            self.polls, self.rng("engine"), OPERATOR, self._open_store, self.trees.__getitem__, lambda _: roster,
            lambda _: None, pace, lambda *_: self.catalogue,
        )  # fmt: skip

    def _open_store(self, store_type: str, spec: Spec) -> Store:
        store = self.stores.get(spec.name)
        if store is None or (store_type, spec.location) != ("sim", store.spec.location):
            raise StoreError("a drill has only its simulated stores")
        return store

    def write_settings(self, levels: dict[str, Level]) -> None:
        waits = {
            "probe_every": self.grain,
            "retry_after": self.grain / 4,
            "retry_at_most_every": self.grain * 8,
        }
        settings = {
            "format": FORMAT, "id": _ARCHIVE, "name": "simulated archive",
            "levels": {name: plain_level(level) for name, level in levels.items()},
            "suspect": self.scenario.archive.suspect.model_dump(),
            "worker": {**{key: exact_duration(seconds) for key, seconds in waits.items()}, "jobs": 8},
        }  # fmt: skip
        files.write(self.directory / files.ARCHIVE_FILE, yaml.safe_dump(settings, sort_keys=False))

    async def install(self, name: str, equipment: Equipment) -> SimStore:
        """Make a store, and add it to the archive."""
        self.bill()
        spec = Spec(name, f"sim://{equipment.profile}/{name}", self.engine.around.new_id())
        medium = Medium(name, equipment, self.rng(f"store {name}"), self.loop.time, self.truth)
        self.stores[name] = store = (SimTape if equipment.tape else SimStore)(spec, medium, self.clock)
        await store.save(MARKER, Content.of(Marker(spec.id or "", _ARCHIVE, name).encode()))
        fields = {
            "id": spec.id, "location": spec.location, "site": equipment.site or name, "cold": equipment.cold,
            "domains": {"media": equipment.profile, **equipment.domains},
        }  # fmt: skip
        files.write(files.store_file(self.directory, name), files.store_text(fields))
        await self.engine.refresh()
        await self.engine.probe((await self.engine.estate()).store(name))
        return store

    def tree(self, kind: str, watcher: Watcher) -> SimTree:
        """A new directory outside the archive."""
        path = f"sim://{kind}/{len(self.trees) + 1}"
        medium = Medium(
            path, Equipment.model_construct(profile=kind), self.rng(path), self.loop.time, watcher
        )
        self.trees[path] = tree = SimTree(Spec(path, path), medium, self.clock)
        tree.instant = True
        return tree

    def stir(self) -> None:
        """Let the worker and its jobs see a change now. A real one would within a minute."""
        self.worker.wake(probe=True)
        self.polls.ring()

    async def tell(self, message: str, store: str | None = None) -> None:
        """News from outside the archive. It goes into the log, where the operator reads it."""
        words = " ".join(message.split())
        await self.engine.write(
            lambda tx: tx.event(
                NEWS, words, "warning", store_id=tx.estate.store(store).id if store else None
            ),
            NEWS,
        )

    def bill(self) -> None:
        """Charge for the time since the last bill, at what each store holds and has now."""
        years, self._billed_at = (self.now - self._billed_at) / YEAR, self.now
        for name, store in self.stores.items():
            medium, equipment = store.medium, store.equipment
            self.costs["reading"] += medium.read_cost
            medium.read_cost = 0
            if name not in self.closed:
                self.costs["storage"] += medium.used / 1e9 * medium.storage_price() * years
                self.costs["resources"] += store.pool.size * equipment.resource_price * years
