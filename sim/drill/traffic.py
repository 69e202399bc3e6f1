"""Depositors and readers. Their requests are ordinary ingest and restore jobs."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from archops.config.drill.orders import LEAST_BUSY
from archops.config.drill.scenario import MAX_FILES, Flow
from archops.config.units import counted
from archops.core.errors import Refused, unknown
from archops.core.estate import Estate
from archops.core.jobs import queue
from archops.core.jobs.queue import Request
from archops.core.scope import MOST_PATHS, Selection
from archops.sim.drill.truth import File
from archops.sim.drill.world import World
from archops.sim.stores.medium import Blob, Watcher
from archops.storage.contract import Info, Key

_KINDS = ("scan-{:05}.tif", "reel-{:05}.mxf", "tape-{:05}.wav")


@dataclass(eq=False)
class _Wish:
    asked_at: float
    served_at: float | None = None


class _Reader(Watcher):
    """Checks all that a restore hands over."""

    def __init__(self, world: World, collection: str, wishes: dict[bytes, _Wish]) -> None:
        self._world, self._collection, self._wishes = world, collection, wishes

    def came(self, store: str, key: Key, blob: Blob) -> None:
        file = self._world.truth.by_data.get(blob.data)
        if file is None or (file.collection, file.path) != (self._collection, key):
            self._world.truth.violations.append(f"a reader was given wrong bytes for {key.decode()}")
        elif key in self._wishes:
            self._wishes[key].served_at = self._world.now


def _nearly_all(delays: Sequence[float]) -> float:
    """The time within which 19 in 20 were served."""
    return sorted(delays)[math.ceil(len(delays) * 0.95) - 1] if delays else 0.0


class Traffic:
    def __init__(self, world: World) -> None:
        self._world, self._holdings = world, world.scenario.archive.collections
        self.routes = {name: flow.route for name, flow in world.scenario.traffic}
        self._made: Counter[str] = Counter()
        self._deposited: list[File] = []
        self._wishes: list[_Wish] = []
        self._rng = world.rng("readers")

    def delays(self) -> dict[str, float]:
        """What still waits counts with its age."""
        now = self._world.now
        return {
            "ingest": _nearly_all([(file.accepted_at or now) - file.arrived_at for file in self._deposited]),
            "access": _nearly_all([(wish.served_at or now) - wish.asked_at for wish in self._wishes]),
        }

    def waiting(self) -> dict[str, int]:
        return {
            "ingest": sum(file.accepted_at is None for file in self._deposited),
            "access": sum(wish.served_at is None for wish in self._wishes),
        }

    async def flow(self, name: str, flow: Flow) -> None:
        rng = self._world.rng(name)
        while flow.every:
            await self._world.clock.sleep(rng.expovariate(1 / flow.every))
            collection = flow.collection or rng.choice(list(self._holdings))
            await (self.deposit if name == "ingest" else self.request)(flow.files, collection)

    def _collection(self, name: str | None) -> str:
        if name is not None and name not in self._holdings:
            raise unknown("collection", name, self._holdings)
        return name or next(iter(self._holdings))

    def _route(self, name: str, estate: Estate) -> list[str]:
        if (route := self.routes[name]) != LEAST_BUSY:
            return [route] * (route in self._world.stores)

        def load(name: str) -> tuple[bool, float, bool]:
            store = self._world.stores[name]
            return not store.pool.working, store.queued / (store.pool.working or 1), store.equipment.cold

        usable = [view.name for view in estate.present() if view.state in ("online", "draining")]
        return sorted(usable, key=load)[:1]

    def ingest(self, collection: str, count: int, prefer: Sequence[str]) -> tuple[Request, list[File]]:
        """Lay out new files in a depositor's directory."""
        world, holding = self._world, self._holdings[collection]
        tree, wanted = world.tree("depositor", Watcher()), world.scenario.archive.levels[holding.level].copies
        pattern, first = _KINDS[list(self._holdings).index(collection) % len(_KINDS)], self._made[collection]
        self._made[collection] += count
        made = []
        for n in range(first, first + count):
            path = f"box-{n // 100 + 1:03}/{pattern.format(n + 1)}".encode()
            made.append(file := world.truth.create(collection, path, holding.file_size, wanted))
            tree.medium.put(path, Blob(file.data, Info(file.size, int(world.clock.now()) * 10**9, 0o644)))
        params = {
            "directory": tree.spec.location,
            "collection": collection,
            "level": None,
            "prefer": list(prefer),
        }
        return Request("ingest", f"ingest {counted(count, 'file')} into {collection}", params), made

    async def deposit(self, files: int, collection: str | None = None) -> int:
        if self._made.total() + files > 3 * MAX_FILES:
            raise Refused(f"a drill holds {3 * MAX_FILES:,} files at most.")
        route = self._route("ingest", await self._world.engine.estate())
        request, made = self.ingest(self._collection(collection), files, route)
        self._deposited += made
        return await self._file(request, "depositor")

    async def request(self, files: int, collection: str | None = None) -> int:
        held = self._world.truth.accepted[collection := self._collection(collection)]
        chosen = self._rng.sample(held, min(files, len(held), MOST_PATHS))
        wishes = {file.path: _Wish(self._world.now) for file in chosen}
        self._wishes += wishes.values()
        return await self._file(
            await self.restore(Selection(None, collection, list(wishes)), wishes), "reader"
        )

    async def restore(self, selection: Selection, wishes: dict[bytes, _Wish]) -> Request:
        world = self._world
        tree = world.tree("reader", _Reader(world, selection.collection or "", wishes))
        route = self._route("access", await world.engine.estate())
        params = {**selection.params, "destination": tree.spec.location, "prefer": route}
        return Request("restore", f"restore files{selection.words}" + " for a reader" * bool(wishes), params)

    async def _file(self, request: Request, actor: str) -> int:
        engine = self._world.engine
        job_id = await engine.write(lambda tx: queue.submit(tx, request, engine.presence.alive), actor)
        self._world.worker.wake()
        return job_id
