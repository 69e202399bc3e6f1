"""What a kind of job supplies: a plan, the work on one batch, and a judgement at the end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from sqlalchemy import ColumnElement, Select, literal, select

from archops.core.catalogue import tables as t
from archops.core.catalogue.census import Spread
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, by_id
from archops.core.estate import Estate
from archops.core.health import Marks
from archops.core.jobs.batch import Batch, Item
from archops.core.jobs.lanes import Lanes
from archops.core.jobs.run import OMITTED, Run
from archops.core.results import LISTED, JobResult
from archops.core.scope import Scope
from archops.core.sources import ranked
from archops.storage.contract import Key
from archops.storage.errors import Unreachable

Record = Callable[[Tx], None]
"""Writes down what a batch did, in the transaction that also takes its items off the queue."""

UNFINISHED = ("failed", "blocked", "unchecked", "remaining", "below_level", "unlisted")
"""Counts that make the exit code 3."""


class Read(NamedTuple):
    """A copy that the work on an item is going to read."""

    store_id: int
    key: Key
    proves: bool = False
    """Whether a delete will rely on it, so that a cached copy will not do."""

    @classmethod
    def of(cls, version: Version, stores: Sequence[int], proves: bool = False) -> list["Read"]:
        return [cls(s, version.copies[s].key, proves) for s in stores if s in version.copies]


class Operation(ABC):
    """Every step is safe to repeat: a job that was stopped anywhere is simply planned again."""

    result: ClassVar[type[JobResult]]
    carried: ClassVar[tuple[str, ...]] = ()
    """The counts of finished work, which a new plan leaves out and so a resumed job keeps."""
    writes: ClassVar[bool] = True
    """Whether it writes data, and so holds its names against other batches."""
    changes_stores = True
    """If not, it adds to a store's manifests only when they lack a change to the contents."""
    repairs = False
    """Whether it counts the copies that are `repaired`."""
    reads_anywhere = True
    """Whether a lane may read from other stores than those it `needs`."""

    def __init__(self, run: Run, lanes: Lanes) -> None:
        self.run, self.lanes, self.engine, self.params = run, lanes, run.engine, run.params
        self.holding_for: float | None = None
        """Set at the finish by a job that is to rest this long before its second half."""

    def begin(self, tx: Tx) -> None:  # noqa: B027
        """What every process does that takes part in the job, before the plan or its first batch."""

    @abstractmethod
    async def plan(self) -> None:
        """Queue the items, the most endangered first. Batches start while this still runs."""

    @abstractmethod
    async def do(self, batch: Batch) -> Record: ...

    async def again(self) -> bool:
        """Once all items are done: whether their work has turned up more, which `plan` is to queue."""
        return False

    async def finish(self) -> None:  # noqa: B027
        """What follows the last batch."""

    async def close(self) -> None:  # noqa: B027
        """Release what the run opened, however it ended."""

    def needs(self, store_id: int | None) -> Sequence[int]:
        """The stores without which a lane can do nothing."""
        return () if store_id is None else (store_id,)

    def wants(
        self, estate: Estate, store_id: int | None, collection_id: int, marks: Marks
    ) -> Sequence[Sequence[int]]:
        """For the choice of a worker: sets of further stores, of each of which it should reach one."""
        return [estate.good(marks, without=[store_id or 0])]

    async def reads(self, store_id: int | None, items: Sequence[Item]) -> list[Sequence[Read]]:
        """For the recall planner: what each of a lane's items will read. The first on tape sets its place."""
        ids = [item.version_id or 0 for item in items]
        versions, estate = await self.engine.read(lambda tx: (by_id(tx, ids), tx.estate))
        return [self.reads_of(estate, store_id, versions[each]) if each in versions else () for each in ids]

    def reads_of(self, estate: Estate, store_id: int | None, version: Version) -> Sequence[Read]:
        first = next(iter(estate.preferred(self.params)), None)
        return Read.of(version, ranked(estate, version, first, self.run.reach.locating)[-1:])

    def worth_a_mount(self, tx: Tx, store_id: int | None) -> ColumnElement[bool] | None:
        """The condition for items that justify a mount; on other volumes nothing is read. None: all do."""
        return None

    def load(self, tx: Tx, items: Sequence[Item]) -> dict[int, Version]:
        return by_id(tx, [item.version_id for item in items if item.version_id])

    def name(self, item: Item, versions: dict[int, Version]) -> bytes:
        """The plain key that an item's batch holds. A version that was purged meanwhile has none."""
        return version.plain if (version := versions.get(item.version_id or 0)) else b"%d" % item.id

    def scope(self, tx: Tx) -> Scope:
        return Scope.of(tx, self.params)

    def exit_code(self, tx: Tx) -> int:
        if any(self.scope(tx).damage(tx)):
            return 1
        return 3 if any(self.run.counts[name] for name in UNFINISHED) else 0

    def give_up(
        self, tx: Tx, items: ColumnElement[bool], count: int, store_id: int | None, why: Exception
    ) -> None:
        """Account for queued items that cannot be tried."""
        self.list_items(tx, items, count, store_id, "failed", str(why))
        if not isinstance(why, Unreachable):
            tx.event("failed", f"{count:,} left undone: {why}", "error", store_id=store_id)

    def list_items(
        self, tx: Tx, items: ColumnElement[bool], count: int, store_id: int | None, verdict: str, reason: str
    ) -> None:
        self.run.counts[verdict] += count
        self.run.counts[OMITTED] += max(count - LISTED, 0)
        same = map(literal, (self.run.id, store_id, verdict, reason))
        rows = self.paths_of(items).add_columns(*same).limit(LISTED)
        tx.run(
            t.problem.insert().from_select(
                ["collection_id", "path", "job_id", "store_id", "verdict", "reason"], rows
            )
        )

    def paths_of(self, items: ColumnElement[bool]) -> Select[Any, Any]:
        files = t.item.join(t.version, t.version.c.id == t.item.c.version_id).join(t.file)
        return select(t.file.c.collection_id, t.file.c.path).select_from(files).where(items)

    def queue_spread(
        self, tx: Tx, store_id: int | None, spread: Spread, scope: Scope, most: int | None = None
    ) -> int:
        v = t.version.c
        query = select(v.id, v.size).where(v.spread_id == spread.id, *scope.versions())
        return self.lanes.add_versions(tx, store_id, query.order_by(v.id).limit(most))
