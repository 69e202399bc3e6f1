"""The recall planner: orders a whole job's reads so that each volume is read once, front to back.

A lane's items are located and queued anew in groups: first all that needs no mount, then one group
for each volume, by position. A group has one reader, and is recalled in loads that fit the disk cache.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sqlalchemy import BigInteger, Column, MetaData, Table, Text, case, func, select

from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.jobs.batch import Batch, Item
from archops.core.jobs.lanes import Lane
from archops.core.jobs.operation import Operation, Read
from archops.core.results import MOUNTS, MOUNTS_PLANNED
from archops.core.tape.recall import Recalling
from archops.storage.contract import Ability, Key, Library, Location
from archops.storage.errors import StoreError, Unreachable

_PAGE = 5000
_LOAD = 20_000
"""The most files in one recall."""

_places = Table(
    "place", MetaData(), Column("item_id", BigInteger, primary_key=True), Column("lane_id", BigInteger),
    Column("store_id", BigInteger), Column("volume", Text), Column("position", BigInteger), prefixes=["TEMPORARY"],
)  # fmt: skip
"""Where the items lie that need a mount. Only for sorting them, which memory could not do for millions."""

_i, _p = t.item.c, _places.c


@dataclass(eq=False)
class Group:
    """A run of a lane's items, by id, that lies on one volume; or, with no store, needs no mount."""

    store_id: int | None
    volume: str
    first: int
    last: int
    cursor: int
    until: int
    """The last item of the load that is being read."""
    size: int = 0
    """Of that load."""
    load: Recalling | None = None
    """What became of its recall; None until that was made."""

    def reader(self, lane: Lane) -> bool:
        return any(self.first <= batch.items[0].id <= self.last for batch in lane.batches)


@dataclass
class _Schedule:
    waiting: list[Group]
    """The last is next."""
    open: list[Group] = field(default_factory=list)


class Planner:
    """Does nothing at all for a lane that reads from no library."""

    def __init__(self, operation: Operation) -> None:
        self._operation, self._run, self._lanes = operation, operation.run, operation.lanes
        self._reach = self._run.reach
        self._schedules: dict[Lane, _Schedule] = {}
        if MOUNTS_PLANNED in self._reach.steps:  # what an interrupted run left is planned anew
            self._reach.steps[MOUNTS_PLANNED] = self._reach.steps[MOUNTS]

    @property
    def _libraries(self) -> dict[int, Library]:
        return self._reach.libraries

    def concerns(self, lane: Lane) -> bool:
        if self._operation.reads_anywhere:
            return bool(self._libraries)
        return any(store in self._libraries for store in self._operation.needs(lane.store_id))

    async def arrange(self, lane: Lane) -> None:
        """Locate all of the lane's items, and queue them in the order in which they are best read."""
        self._schedules.pop(lane, None)

        def clear(tx: Tx) -> None:
            _places.create(tx.connection, checkfirst=True)
            tx.run(_places.delete().where(_p.lane_id == lane.id))  # of a try that was stopped

        await self._run.write(clear)
        after, placed = 0, False
        while items := await self._run.engine.read(partial(lane.items, after, None, _PAGE)):
            after = items[-1].id
            if rows := await self._locate(lane, items):
                placed = True
                await self._run.write(partial(Tx.insert, table=_places, rows=rows))
        if placed:
            self._schedules[lane] = _Schedule((await self._run.write(partial(self._requeue, lane)))[::-1])

    async def _reads(self, lane: Lane, items: Sequence[Item]) -> list[tuple[Item, Read]]:
        found = zip(items, await self._operation.reads(lane.store_id, items), strict=True)
        firsts = [
            (item, next((r for r in reads if r.store_id in self._libraries), None)) for item, reads in found
        ]
        return [(item, read) for item, read in firsts if read]

    async def _locate(self, lane: Lane, items: Sequence[Item]) -> list[dict[str, Any]]:
        """What cannot be located counts as online: reading it then gives the cause."""
        by_store: dict[int, list[tuple[Item, Read]]] = defaultdict(list)
        for item, read in await self._reads(lane, items):
            by_store[read.store_id].append((item, read))
        estate, rows = await self._run.engine.estate(), []
        for store_id, wanted in by_store.items():
            view = estate.stores[store_id]
            if isinstance(await self._reach.check(view, as_source=True), Unreachable):
                continue
            store = self._reach.store(view)
            releases = Ability.RELEASE in store.abilities
            places = await store.locate_many([read.key for _, read in wanted])
            for (item, read), at in zip(wanted, places, strict=True):
                if isinstance(at, StoreError) or (at.online and not (read.proves and releases and at.volume)):
                    continue
                if not at.volume or at.position is None:
                    self._run.note(
                        f'store "{view.name}" does not tell where its files lie, so they are read in no order'
                    )
                place = {"store_id": store_id, "volume": at.volume or "", "position": at.position or 0}
                rows.append({"item_id": item.id, "lane_id": lane.id, **place})
        return rows

    def _requeue(self, lane: Lane, tx: Tx) -> list[Group]:
        mine, joined = _i.lane_id == lane.id, t.item.outerjoin(_places, _p.item_id == _i.id)
        volume = _p.store_id, _p.volume
        if (urgent := self._operation.worth_a_mount(tx, lane.store_id)) is not None:
            needed = select(_p.volume).select_from(joined).where(mine, _p.volume.is_not(None), urgent)
            spare = select(_p.item_id).where(_p.lane_id == lane.id, _p.volume.not_in(needed.correlate(None)))
            self._lanes.drop(tx, lane, _i.id.in_(spare))
        mounts = case((_p.store_id.is_(None), 0), else_=1)
        sizes = select(*volume, func.count()).select_from(joined).where(mine).group_by(*volume)
        counts = tx.rows(sizes.order_by(func.max(mounts), func.min(_i.id)))
        last = tx.value(select(func.max(_i.id))) or 0
        order = (
            mounts,
            func.min(_i.id).over(partition_by=volume),
            _p.position,
            _i.id,
        )  # the most urgent volume first
        columns = ["lane_id", "version_id", "path", "size"]
        rows = select(*(_i[name] for name in columns)).select_from(joined).where(mine).order_by(*order)
        tx.run(t.item.insert().from_select(columns, rows))
        tx.run(t.item.delete().where(mine, _i.id <= last))
        tx.run(_places.delete().where(_p.lane_id == lane.id))
        groups, cursor = [], last
        for store_id, name, count in counts:
            ids = select(_i.id).where(mine, _i.id > cursor).order_by(_i.id)
            end = tx.value(ids.offset(count - 1).limit(1))
            groups.append(Group(store_id, name or "", cursor + 1, end, cursor, cursor if store_id else end))
            cursor = end
        self._reach.steps[MOUNTS_PLANNED] += sum(bool(group.volume) for group in groups)
        return groups

    def readers(self, lane: Lane) -> int | None:
        """How many batches the lane may run at once, while that is a matter of drives."""
        schedule = self._schedules.get(lane)
        if schedule and schedule.open and schedule.open[0].store_id:
            return sum(library.drives for library in self._libraries.values())
        return None

    def next_items(self, tx: Tx, lane: Lane, limit: float | None) -> list[Item]:
        """As `Lanes.next_items`, from one group. Nothing, if no drive or no room in the cache is free."""
        writes = self._operation.writes
        if lane not in self._schedules or not lane.fresh:
            return self._lanes.next_items(tx, lane, writes, limit)
        if (group := self._next_group(tx, lane, self._schedules[lane])) is None:
            return []
        lane.cursor = group.cursor
        items = self._lanes.next_items(tx, lane, writes, limit, group.until)
        group.cursor = lane.cursor
        return items

    def _next_group(self, tx: Tx, lane: Lane, schedule: _Schedule) -> Group | None:
        schedule.open = [g for g in schedule.open if g.cursor < g.last or g.reader(lane)]
        for group in schedule.open:
            if group.store_id is None:  # a recall might push these out of the cache
                return group if group.cursor < group.last else None
            if not group.reader(lane) and self._cut_load(tx, lane, group):
                return group
        if not schedule.waiting:
            return None
        group = schedule.waiting[-1]
        if group.store_id:
            drives = self._libraries[group.store_id].drives
            if len(self._open(group.store_id)) >= drives or not self._cut_load(tx, lane, group):
                return None
        schedule.open.append(schedule.waiting.pop())
        return group

    def _open(self, store_id: int) -> list[tuple[Lane, Group]]:
        """The groups, in any lane, that have one of the store's drives."""
        return [
            (lane, group)
            for lane, schedule in self._schedules.items()
            for group in schedule.open
            if group.store_id == store_id
            and (group.reader(lane) or (lane.fresh and group.cursor < group.last))
        ]

    def _cut_load(self, tx: Tx, lane: Lane, group: Group) -> bool:
        """See that the group has a load to read from: its drive's share of the cache, or one large file."""
        if group.cursor < group.until:
            return True
        library = self._libraries[group.store_id or 0]
        others = self._open(group.store_id or 0)
        taken = sum(g.size for at, g in others if g is not group and (g.cursor < g.until or g.reader(at)))
        cache = library.cache or float("inf")
        items = lane.items(group.cursor, group.last, _LOAD, tx)
        if items and taken and items[0].size > cache - taken:
            return False
        room = min(cache - taken, cache / library.drives)
        group.until, group.size, group.load = group.last, 0, None
        for n, item in enumerate(items):
            if n and group.size + item.size > room:
                break
            group.until, group.size = item.id, group.size + item.size
        return True

    def _group(self, lane: Lane, batch: Batch) -> Group | None:
        groups = self._schedules[lane].open if lane in self._schedules else []
        return next((g for g in groups if g.store_id and g.first <= batch.items[0].id <= g.until), None)

    async def stage(self, lane: Lane, batch: Batch) -> None:
        """Before the first batch of a load, recall all of the load in one call."""
        if (group := self._group(lane, batch)) is None:
            return
        store = await batch.open(group.store_id or 0, as_source=True)
        if not isinstance(store, Recalling):
            return
        if group.load:
            store.fetched, store.refused = group.load.fetched, group.load.refused
            return
        group.load, library = store, self._libraries[group.store_id or 0]
        if library.cache and group.size > library.cache:  # one file; reading it gives the cause
            return
        items = await self._run.engine.read(partial(lane.items, batch.items[0].id - 1, group.until, _LOAD))
        keys: list[Key] = [r.key for _, r in await self._reads(lane, items) if r.store_id == group.store_id]
        places = zip(keys, await store.locate_many(keys), strict=True)
        if offline := [key for key, at in places if isinstance(at, Location) and not at.online]:
            await store.fetch(group.volume, offline)

    async def unstage(self, lane: Lane, batch: Batch) -> None:
        """After a batch, release what was recalled for it, unless more of its load is to be read."""
        group = self._group(lane, batch)
        for store_id, store in batch.recalls.items():
            if not (group and group.store_id == store_id and group.cursor < group.until):
                await store.let_go()
