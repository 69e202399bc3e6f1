"""Which stores one run of a job may use now, and what it has done with them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from archops.core.engine import Engine
from archops.core.estate import Estate, StoreView
from archops.core.fleet.roll import Elsewhere
from archops.storage.contract import Ability, Content, Library, Reading, Space, Store
from archops.storage.errors import Hung, Unreachable
from archops.storage.layout import PARTIAL
from archops.storage.sharing import Sharing
from archops.storage.wrappers import WRITES, Call, Wrapper

_REMEMBER = 30.0
"""Seconds for which a store that did not answer is not asked again."""


class Resting(Unreachable):
    """The store would answer, but unattended work is to leave it alone for now."""


def _locating(engine: Engine, estate: Estate) -> dict[int, Library | None]:
    found = {}
    for view in estate.present():
        with suppress(Unreachable):
            if Ability.LOCATE in (store := engine.store(view)).abilities:
                found[view.id] = store.library
    return found


def libraries(engine: Engine, estate: Estate) -> dict[int, Library]:
    """The stores whose reads are planned by volume. It asks their back ends, and touches no store."""
    return {store_id: library for store_id, library in _locating(engine, estate).items() if library}


class _Watched(Wrapper):
    def __init__(self, inner: Store, store_id: int, reach: "Reach") -> None:
        super().__init__(inner)
        self._id, self._reach = store_id, reach
        if self.sharing:
            reach.sharing[store_id] = self.sharing

    async def around(self, operation: str, items: Sequence[Any], call: Call) -> Sequence[Any]:
        if not items:
            return []
        try:
            results = await call(items)
        except BaseException:
            self._reach.hung |= operation in WRITES and self.lingering
            raise
        self._reach.steps[operation] += len(items)
        if self.sharing and operation == "delete" and not all(key.startswith(PARTIAL) for key, _ in items):
            self._reach.deleted_in.add(self._id)
        moved = [item[1] for item in items] if operation == "save" else results
        self._reach.traffic[self._id] += sum(
            [m.info.size for m in moved if isinstance(m, (Reading, Content))]
        )
        if operation in WRITES and any(isinstance(result, Hung) for result in results):
            self._reach.hung = True
        return results


class Reach:
    def __init__(self, engine: Engine, *, automatic: bool, windows: bool) -> None:
        self._engine, self._automatic, self._windows = engine, automatic, windows
        self._down: dict[int, tuple[float, Unreachable]] = {}
        self.steps: Counter[str] = Counter()
        self.traffic: Counter[int] = Counter()
        self.good_reads: Counter[int] = Counter()
        """By store: copies that matched their digest on the way somewhere else."""
        self.missed: dict[int, Unreachable] = {}
        """The stores that were wanted and could not be used."""
        self.hung = False
        """Whether a write timed out and may yet take effect."""
        self.locating: set[int] = set()
        """The stores whose copies may be offline, or only in a disk cache."""
        self.libraries: dict[int, Library] = {}
        """Of those, the ones whose reads are planned by volume."""
        self.mounted: dict[int, list[str]] = {}
        """By store: the volumes that it has had mounted last, one for each drive."""
        self.pending: dict[int, str] = {}
        """By store: what the store has yet to do in its own time, before the job can go on."""
        self.sharing: dict[int, Sharing] = {}
        """Of the stores that it has used, those whose files share chunks."""
        self.deleted_in: set[int] = set()
        """Of those, the ones from which it has deleted copies."""

    def find_tapes(self, estate: Estate) -> None:
        self.locating = set(_locating(self._engine, estate))
        self.libraries = libraries(self._engine, estate)

    def store(self, view: StoreView) -> Store:
        return _Watched(self._engine.store(view), view.id, self)

    async def check(self, view: StoreView, *, as_source: bool = False) -> Space | Unreachable | None:
        """Check the store's marker. Even a suspect store may serve `as_source` of copies elsewhere."""
        now = self._engine.clock.now()
        answer: Space | Unreachable | None
        if view.suspect and self._automatic and not as_source:
            return Resting("it is suspect, and waits for an operator")
        if self._windows and not view.settings.open_at(now):
            answer = Resting("it is outside its time window")
        elif view.id in self._down and now < self._down[view.id][0]:
            answer = self._down[view.id][1]
        elif isinstance(answer := await self._engine.probe(view), Unreachable):
            self._down[view.id] = self._engine.clock.now() + _REMEMBER, answer
        if isinstance(answer, Unreachable) and not isinstance(answer, Elsewhere):
            self.missed[view.id] = answer
        return answer
