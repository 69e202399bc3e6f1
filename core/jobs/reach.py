"""Which stores one run of a job may use now, and what it has done with them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from archops.core.engine import Engine
from archops.core.estate import StoreView
from archops.storage.contract import Content, Reading, Space, Store
from archops.storage.errors import Hung, Unreachable
from archops.storage.wrappers import WRITES, Call, Wrapper

_REMEMBER = 30.0
"""Seconds for which a store that did not answer is not asked again."""


class Resting(Unreachable):
    """The store would answer, but unattended work is to leave it alone for now."""


class _Watched(Wrapper):
    def __init__(self, inner: Store, store_id: int, reach: "Reach") -> None:
        super().__init__(inner)
        self._id, self._reach = store_id, reach

    async def around(self, operation: str, items: Sequence[Any], call: Call) -> Sequence[Any]:
        if not items:
            return []
        try:
            results = await call(items)
        except BaseException:
            self._reach.hung |= operation in WRITES and self.lingering
            raise
        self._reach.steps[operation] += len(items)
        moved = [item[1] for item in items] if operation == "save" else results
        self._reach.traffic[self._id] += sum(m.info.size for m in moved if isinstance(m, Content | Reading))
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
        if isinstance(answer, Unreachable):
            self.missed[view.id] = answer
        return answer
