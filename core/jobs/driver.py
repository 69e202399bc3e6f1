"""Takes one run through its plan: claim a batch, do it, record it, several at a time."""

import anyio
from anyio.abc import TaskGroup

from archops.core import chunks
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.estate import Estate
from archops.core.jobs.batch import Batch, Item
from archops.core.jobs.lanes import Lane, name_hash
from archops.core.jobs.operation import Operation, Record
from archops.core.recovery.scribe import Scribe
from archops.core.tape.planner import Planner
from archops.core.tasks import task_group
from archops.storage.errors import StoreError, Unreachable

_CONCURRENCY = 4


class Driver:
    def __init__(self, operation: Operation) -> None:
        self.operation, self.run, self.lanes = operation, operation.run, operation.lanes
        self.engine = operation.engine
        self.planner = Planner(operation)
        self.scribe = Scribe(self.run, operation.changes_stores)
        self._news = anyio.Event()
        self._planned = False
        self._served: set[Lane] = set()
        limit = self.run.params.get("time_limit")
        self.deadline = self.engine.clock.now() + limit if limit else float("inf")
        self.lanes.changed = self.wake

    def wake(self) -> None:
        self._news.set()
        self._news = anyio.Event()

    async def drive(self) -> None:
        await self._round()
        while await self.operation.again():
            await self._round()
        await chunks.follow(self.run, repaired=self.operation.repairs)
        await self.operation.finish()
        await self.scribe.finish()
        await chunks.tidy(self.run)

    async def _round(self) -> None:
        self._planned, self._served = False, set()
        async with task_group() as group:
            group.start_soon(self._plan)
            while True:
                news, planned = self._news, self._planned
                for lane in list(self.lanes.all.values()):
                    if lane not in self._served:
                        self._served.add(lane)
                        group.start_soon(self._serve, lane, group)
                if planned:
                    break
                await news.wait()

    async def _plan(self) -> None:
        await self.operation.plan()
        await self.run.write(lambda tx: tx.set(t.job, self.run.id, planned=True))
        self._planned = True
        self.wake()

    async def _serve(self, lane: Lane, group: TaskGroup) -> None:
        """Keep one lane busy. Each has its own task, so a store that hangs delays no other."""
        if self.planner.concerns(lane):
            while not self._planned:
                await self._news.wait()
            await self.planner.arrange(lane)
        while lane.waiting or not self._planned:
            news = self._news
            if lane.waiting and len(lane.batches) < self._concurrency(lane):
                fresh = lane.fresh
                if why := await self._hindrance(lane):
                    await self._abandon(lane, *why)
                    continue
                if batch := await self.claim(lane):
                    group.start_soon(self._work, lane, batch)
                if batch or lane.fresh < fresh:
                    continue
            if lane.waiting or not self._planned:
                await news.wait()

    async def _work(self, lane: Lane, batch: Batch) -> None:
        await self.planner.stage(lane, batch)
        outcome = await self.operation.do(batch)
        await self.planner.unstage(lane, batch)
        await self.record(lane, batch, outcome)
        self.wake()
        if self.operation.changes_stores or batch.learnt:
            await self.scribe.after_batch(len(batch.items))

    def usual(self, estate: Estate, lane: Lane) -> int:
        """How many batches at a time the lane's stores can take."""
        return min(
            (estate.stores[s].settings.concurrency for s in self.operation.needs(lane.store_id)),
            default=_CONCURRENCY,
        )

    def _concurrency(self, lane: Lane) -> int:
        if self.run.outranked or not lane.batches:
            return 1
        return self.run.concurrency or self.planner.readers(lane) or self.usual(self._estate, lane)

    async def _hindrance(self, lane: Lane) -> tuple[int | None, Exception] | None:
        self._estate = estate = await self.engine.estate()
        if self.engine.clock.now() >= self.deadline:
            return lane.store_id, TimeoutError("the time limit was reached")
        for store_id in self.operation.needs(lane.store_id):
            if isinstance(answer := await self.run.reach.check(estate.stores[store_id]), Unreachable):
                return store_id, type(answer)(f'"{estate.stores[store_id].name}" is unreachable: {answer}')
        return None

    async def _abandon(self, lane: Lane, store_id: int | None, why: Exception) -> None:
        def abandon(tx: Tx) -> None:
            rest = self.lanes.unclaimed(lane)
            self.operation.give_up(tx, rest, lane.waiting, store_id, why)
            tx.run(t.item.delete().where(rest))
            lane.fresh, lane.deferred = 0, []

        await self.run.write(abandon)

    async def claim(self, lane: Lane) -> Batch | None:
        """Take the lane's next items, less those whose names another batch holds."""
        operation = self.operation
        rates = [self._estate.stores[store].settings.bwlimit for store in operation.needs(lane.store_id)]
        limits = [rate for rate in (self.run.bwlimit, *rates) if rate]

        def claim(tx: Tx) -> Batch | None:
            items = self.planner.next_items(tx, lane, min(limits, default=None))
            versions, number = operation.load(tx, items), self.lanes.number()
            if operation.writes:
                items = self._hold(tx, lane, number, {item: operation.name(item, versions) for item in items})
            if not items:
                return None
            chosen = [versions[item.version_id] for item in items if item.version_id in versions]
            lane.batches.append(Batch(self.run, number, lane.store_id, items, chosen, tx.estate))
            return lane.batches[-1]

        return await (self.run.write if operation.writes else self.engine.read)(claim)

    def _hold(self, tx: Tx, lane: Lane, number: int, names: dict[Item, bytes]) -> list[Item]:
        working, stalled = self.lanes.held(tx)
        taken: dict[int, Item] = {}
        stuck = []
        for item, name in names.items():
            if (hashed := name_hash(name)) in stalled:
                stuck.append(item)
                self.run.stalled.add(stalled[hashed])
            elif hashed in working or hashed in taken:
                lane.deferred.append(item)
            else:
                taken[hashed] = item
        if stuck:
            why = StoreError("a stalled process may still change it; end that process, and run this again")
            self.operation.give_up(tx, t.item.c.id.in_([i.id for i in stuck]), len(stuck), lane.store_id, why)
            self.lanes.finish(tx, lane, stuck)
        if taken:
            self.lanes.hold(tx, number, taken)
        return list(taken.values())

    async def record(self, lane: Lane, batch: Batch, outcome: Record) -> None:
        def record(tx: Tx) -> None:
            for store in batch.recalls.values():
                store.record(tx)
            outcome(tx)
            self.lanes.finish(tx, lane, batch.items)
            if self.operation.writes:
                self.lanes.let_go(tx, batch.number)
            lane.batches.remove(batch)
            lane.bytes_done += batch.bytes

        await self.run.write(record)
