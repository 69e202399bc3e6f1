"""The unit of work: claimed in one transaction, done outside any, recorded in another."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from archops.core.catalogue.versions import Version
from archops.core.challenge import Challenging
from archops.core.estate import Estate
from archops.core.jobs.run import Run
from archops.core.placement import Placement
from archops.core.tape.recall import Recalling
from archops.core.tasks import together
from archops.storage.contract import Ability, Space, Store
from archops.storage.errors import Unreachable


class Item(NamedTuple):
    id: int
    version_id: int | None
    path: bytes | None
    size: int


@dataclass(eq=False)
class Batch:
    run: Run
    number: int
    store_id: int | None
    """The store whose queue it came from."""
    items: list[Item]
    versions: list[Version]
    estate: Estate
    moved: int = 0
    staged: int = 0
    recalls: dict[int, Recalling] = field(default_factory=dict)
    """By store: its dealings with those whose copies may be offline."""
    learnt: dict[int, dict[str, bytes]] | None = None
    """By version: the digests of a level's new algorithm, in a batch that takes them."""
    blocks: dict[int, tuple[int, bytes]] = field(default_factory=dict)
    """By version: the block size and the block digests that an audit took, where there were none."""
    damage: dict[int, Sequence[tuple[int, int]]] = field(default_factory=dict)
    """By copy: where a corrupt one was found to be damaged."""
    _answers: dict[tuple[int, bool], Space | Unreachable | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.bytes = sum(item.size for item in self.items)

    async def meter(self, count: int) -> None:
        """Count bytes as progress, and wait if the job is over its bandwidth."""
        await self.run.throttle(count)
        self.moved = min(self.moved + count, self.bytes)

    def name(self, store_id: int) -> str:
        return f'"{self.estate.stores[store_id].name}"'

    async def answer(self, store_id: int, as_source: bool = False) -> Space | Unreachable | None:
        view = self.estate.stores[store_id]
        question = store_id, as_source and bool(view.suspect)
        if question not in self._answers:
            self._answers[question] = await self.run.reach.check(view, as_source=as_source)
        return self._answers[question]

    async def open(self, store_id: int, *, as_source: bool = False) -> Store | Unreachable:
        """A store whose marker was checked for this batch."""
        if isinstance(answer := await self.answer(store_id, as_source), Unreachable):
            return answer
        store = self.run.reach.store(self.estate.stores[store_id])
        if Ability.CHALLENGE in store.abilities:
            store = Challenging(store, store_id, self.run)
        if Ability.RECALL in store.abilities or Ability.LOCATE in store.abilities:
            return self.recalls.setdefault(store_id, Recalling(store, store_id, self.run.reach))
        return store

    async def vanished(self, store_id: int) -> Unreachable | None:
        """Check the marker again, before what the store said is believed."""
        answer = await self.run.engine.probe(self.estate.stores[store_id])
        if isinstance(answer, Unreachable):
            self.run.reach.missed[store_id] = answer
            return answer
        return None

    async def placement(self, among: list[int] | None = None) -> Placement:
        """Chooses among the stores that answer and take new copies."""
        room: dict[int, float] = {}
        stores = [s for s in self.estate.present() if not s.refuses and (among is None or s.id in among)]
        await together([self.answer(view.id) for view in stores])
        for view in stores:
            if (answer := await self.answer(view.id)) is None:
                room[view.id] = float("inf")
            elif isinstance(answer, Space) and answer.writable:
                room[view.id] = answer.free - view.settings.reserve
        return Placement(self.estate, room)

    def obstacle(self, store_id: int) -> str:
        """Why `placement` gave a store nothing."""
        view, answer = self.estate.stores[store_id], self._answers.get((store_id, False))
        if view.refuses:
            return f"{self.name(store_id)} {view.refuses}"
        if isinstance(answer, Unreachable):
            return f"{self.name(store_id)} is unreachable: {answer}"
        read_only = answer is not None and not answer.writable
        return f"{self.name(store_id)} {'is mounted read-only' if read_only else 'has no room'}"
