"""Drives a job on a shared catalogue: its batches go, as errands, to workers that reach their stores."""

from functools import partial
from typing import Any

import anyio
from anyio.abc import TaskGroup
from sqlalchemy import select

from archops.core import errors, health
from archops.core.catalogue import fleet as f
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.fleet import errands, roll, routing
from archops.core.jobs import queue
from archops.core.jobs.driver import Driver
from archops.core.jobs.lanes import Lane
from archops.core.jobs.reach import Resting
from archops.storage.errors import Unreachable

ERRAND = "errand"
_SOONEST, _LATEST = 0.02, 0.5
"""Seconds between two looks at a lane's errands."""


class Foreman(Driver):
    async def _serve(self, lane: Lane, group: TaskGroup) -> None:
        if self.run.by_worker or await self._out_of_reach(lane):
            while not self._planned:
                await self._news.wait()
            why = await _Sending(self, lane).run()
            await self.engine.read(partial(self.lanes.recount, lane=lane))
            if why and lane.fresh:
                await self._abandon(lane, *why)
        await super()._serve(lane, group)

    async def _out_of_reach(self, lane: Lane) -> bool:
        """A command does itself what it can."""
        estate, needs = await self.engine.estate(), self.operation.needs(lane.store_id)
        views = [view for view in estate.present() if self.operation.reads_anywhere or view.id in needs]
        far = await self.engine.read(lambda tx: [view for view in views if roll.elsewhere(tx, view.id)])
        return any([isinstance(await self.engine.probe(view), roll.Elsewhere) for view in far])


class _Sending:
    """Keeps one lane's errands under way, until none is left or no worker can take them."""

    def __init__(self, foreman: Foreman, lane: Lane) -> None:
        self._foreman, self._lane, self._operation = foreman, lane, foreman.operation
        self._run, self._engine = foreman.run, foreman.engine
        self._needs = self._operation.needs(lane.store_id)
        self._counted: dict[int, int] = {}
        """By errand: the bytes that the lane's progress has already."""
        self._stopped = False
        self._why: tuple[int | None, Exception] | None = None
        self._stranded_since: float | None = None

    async def run(self) -> tuple[int | None, Exception] | None:
        """Give why the items that are left cannot be done; None if this process is to try them."""
        pause = _SOONEST
        while True:
            rows, news = await self._engine.read(self._look)
            if not rows and (self._stopped or not self._lane.fresh):
                return self._why
            sent = await self._run.write(self._act) if news else []
            for name, errand_id, priority in sent:
                await self._engine.courier.send(name, ERRAND, errand_id, priority)
            pause = _SOONEST if sent else min(pause * 1.2, _LATEST)
            await anyio.sleep(pause)

    def _look(self, tx: Tx) -> tuple[list[Any], bool]:
        rows, lane = errands.of_lane(tx, self._lane.id), self._lane
        self._follow(rows)
        room = bool(lane.fresh) and not self._stopped and len(rows) < self._most(tx)
        late = tx.now >= self._foreman.deadline and any(row.holder is None for row in rows)
        alive = self._engine.presence.alive
        return rows, room or late or any(row.outcome or errands.adrift(row, tx.now, alive) for row in rows)

    def _follow(self, rows: list[Any]) -> None:
        lane = self._lane
        for row in rows:
            lane.bytes_done += row.bytes_done - self._counted.get(row.id, 0)
            self._counted[row.id] = row.bytes_done
        lane.away = sum(row.running for row in rows), sum(row.bytes_running for row in rows)

    def _most(self, tx: Tx) -> int:
        """A store's bandwidth limit is kept by each process, so one at a time may use such a store."""
        if self._limited(tx):
            return 1
        return (
            1 if self._run.outranked else self._run.concurrency or self._foreman.usual(tx.estate, self._lane)
        )

    def _limited(self, tx: Tx) -> bool:
        return any(tx.estate.stores[store].settings.bwlimit for store in self._needs)

    def _act(self, tx: Tx) -> list[tuple[str, int, int]]:
        rows, lane, due = errands.of_lane(tx, self._lane.id), self._lane, []
        self._follow(rows)
        self._stopped |= tx.now >= self._foreman.deadline
        for row in rows:
            if row.outcome:
                self._take_in(row.outcome)
                tx.run(f.errand.delete().where(f.errand.c.id == row.id))
                del self._counted[row.id]
        rows = [row for row in rows if not row.outcome]
        for row in rows:
            if errands.adrift(row, tx.now, self._engine.presence.alive) or (self._stopped and not row.holder):
                due.append((row.id, row.after, row.until))
        workers = self._workers(tx)
        for _ in range(self._most(tx) - len(rows) if workers and not self._stopped else 0):
            due += [self._cut(tx)] if lane.fresh else []
        if self._stopped:
            errands.revoke(tx, f.errand.c.id.in_([errand_id for errand_id, _, _ in due]))
        if self._stopped or not workers:
            return []
        sent, priority = [], queue.get(tx, self._run.id).priority
        for errand_id, after, until in due:
            tx.set(
                f.errand, errand_id, holder=None, worker=None, lease_until=tx.now + self._engine.pace.lease
            )
            sent.append(
                (
                    routing.choose(workers, self._needs, self._wants(tx, after, until)) or "",
                    errand_id,
                    priority,
                )
            )
        return sent

    def _workers(self, tx: Tx) -> list[list[int]]:
        """What each worker reaches that can take this lane. With none, stop; but a silent one may yet return."""
        alive, lease = self._engine.presence.alive, self._engine.pace.lease
        rows = [
            row for row in tx.rows(t.worker.select()) if row.reaches and set(row.reaches) >= set(self._needs)
        ]
        rows = [row for row in rows if alive(row.holder)]
        if able := [r.reaches for r in rows if r.holder == self._engine.worker or not roll.silent(r, tx.now)]:
            self._stranded_since = None
            return able
        self._stranded_since = self._stranded_since or tx.now
        if not self._stopped and not (rows and tx.now < self._stranded_since + lease):
            self._stopped = True
            own = tx.value(select(t.worker.c.stores).where(t.worker.c.holder == self._engine.worker))
            names = {store: tx.estate.stores[store].name for store in self._needs}
            if foreign := [store for store, name in names.items() if own and name not in own]:
                why = Unreachable("no worker reaches " + " and ".join(f'"{name}"' for name in names.values()))
                self._why, self._run.reach.missed[foreign[0]] = (foreign[0], why), why
        return []

    def _cut(self, tx: Tx) -> tuple[int, int, int | None]:
        """A batch; or all of a lane that reads from tape, which one process must put in order."""
        lane, after, until = self._lane, self._lane.cursor, None
        if self._foreman.planner.concerns(lane):
            lane.fresh = 0
        else:
            self._foreman.lanes.next_items(tx, lane, self._operation.writes, self._run.bwlimit)
            until = lane.cursor
        deadline = self._foreman.deadline
        new = f.errand.insert().values(
            job_id=self._run.id, lane_id=lane.id, after=after, until=until, unattended=self._run.by_worker,
            deadline=None if deadline == float("inf") else deadline, lease_until=tx.now,
        )  # fmt: skip
        return tx.value(new.returning(f.errand.c.id)), after, until

    def _wants(self, tx: Tx, after: int, until: int | None) -> list[Any]:
        if not self._operation.reads_anywhere:
            return []
        i, v, s = t.item.c, t.version.c, t.spread.c
        mine = i.lane_id == self._lane.id, i.id > after, *([] if until is None else [i.id <= until])
        spreads = select(v.spread_id).join(t.item, i.version_id == v.id).where(*mine)
        return [
            stores
            for row in tx.rows(select(s.collection_id, s.pattern).where(s.id.in_(spreads)))
            for stores in self._operation.wants(
                tx.estate, self._lane.store_id, row.collection_id, health.marks(row.pattern)
            )
        ]

    def _take_in(self, outcome: dict[str, Any]) -> None:
        run = self._run
        if failure := outcome.get("failure"):
            raise (errors.Refused if outcome["refused"] else errors.ArchopsError)(failure)
        for note in outcome["notes"]:
            run.note(note)
        run.flags |= set(outcome["flags"])
        run.stalled |= set(outcome["stalled"])
        run.reach.pending |= dict(outcome["pending"])
        run.swept |= set(outcome["swept"])
        run.reach.deleted_in |= set(outcome["deleted_in"])
        for store_id in outcome["left"]:  # others go on, and the job comes back for what failed
            run.reach.missed.setdefault(store_id, Unreachable("a worker ceased to reach it"))
        for store_id, name, resting, words in outcome["missed"]:
            run.reach.missed[store_id] = why = (Resting if resting else Unreachable)(words)
            if store_id in self._needs:
                self._stopped, self._why = True, (store_id, type(why)(f'"{name}" is unreachable: {why}'))
