"""A job's queues, one for each store, and the holds that keep two batches off one name."""

import zlib
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sqlalchemy import Select, and_, func, literal, select

from archops.core.catalogue import fleet
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.fleet import errands
from archops.core.jobs import queue
from archops.core.jobs.batch import Batch, Item
from archops.core.jobs.run import Run
from archops.storage.local.syscalls import LARGE
from archops.storage.names import fold

_i, _l, _h = t.item.c, t.lane.c, t.hold.c


@dataclass(eq=False)
class Lane:
    id: int
    store_id: int | None
    fresh: int = 0
    """Items that no claim has looked at."""
    cursor: int = 0
    first: int = 0
    last: int | None = None
    """If this process has only a part of the lane: the id before its first item, and that of its last."""
    deferred: list[Item] = field(default_factory=list)
    """Items whose names another batch held."""
    batches: list[Batch] = field(default_factory=list)
    away: tuple[int, int] = (0, 0)
    """The items that other processes are at, and their bytes so far."""
    bytes_done: int = 0
    reported: int = 0
    rates: list[int] = field(default_factory=list)

    @property
    def waiting(self) -> int:
        return self.fresh + len(self.deferred)

    def items(self, after: int, until: int | None, most: int, tx: Tx) -> list[Item]:
        query = select(_i.id, _i.version_id, _i.path, _i.size).where(_i.lane_id == self.id, _i.id > after)
        query = query.where(*(_i.id <= end for end in (until, self.last) if end is not None))
        return list(map(partial(tuple.__new__, Item), tx.rows(query.order_by(_i.id).limit(most))))


def name_hash(key: bytes) -> int:
    """Names that any store might confuse hash alike. A chance collision only makes one wait."""
    return zlib.crc32(fold(key))


class Lanes:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._numbered = 0
        self.all: dict[int | None, Lane] = {}
        self.changed: Callable[[], None] = lambda: None

    def reset(self, tx: Tx, keep_progress: bool) -> None:
        """Forget an earlier run's plan: what is left to do is worked out afresh."""
        self.clear(tx)
        mine = _l.job_id == self._run.id
        if not keep_progress:
            tx.run(t.lane.delete().where(mine))
        tx.run(t.lane.update().where(mine).values(items=_l.items_done, bytes=_l.bytes_done))
        self.all = {row.store_id: Lane(row.id, row.store_id) for row in tx.rows(t.lane.select().where(mine))}

    def clear(self, tx: Tx) -> None:
        queue.drop_items(tx, self._run.id)
        if tx.host:
            errands.revoke(tx, fleet.errand.c.job_id == self._run.id)

    def recount(self, tx: Tx, lane: Lane, after: int = 0) -> None:
        """Take up the items that other processes have left."""
        lane.first = lane.cursor = after
        lane.fresh, lane.away = tx.value(select(func.count()).where(self.unclaimed(lane))), (0, 0)

    def _lane(self, tx: Tx, store_id: int | None) -> Lane:
        if store_id not in self.all:
            new = t.lane.insert().values(job_id=self._run.id, store_id=store_id, rates=[])
            self.all[store_id] = Lane(tx.value(new.returning(_l.id)), store_id)
        return self.all[store_id]

    def _grow(self, tx: Tx, lane: Lane, count: int, size: int) -> None:
        tx.set(t.lane, lane.id, items=_l["items"] + count, bytes=_l.bytes + size)
        lane.fresh += count

    def add_versions(self, tx: Tx, store_id: int | None, query: Select[Any, Any]) -> int:
        """Queue the (version id, size) rows of `query`, in its order."""
        lane = self._lane(tx, store_id)
        last = tx.value(select(func.max(_i.id))) or 0
        tx.run(
            t.item.insert().from_select(
                ["version_id", "size", "lane_id"], query.add_columns(literal(lane.id))
            )
        )
        count, size = tx.row(select(func.count(), func.sum(_i.size)).where(_i.id > last))
        self._grow(tx, lane, count, size or 0)
        return int(count)

    def add_paths(self, tx: Tx, store_id: int | None, paths: Sequence[tuple[bytes, int]]) -> None:
        lane = self._lane(tx, store_id)
        tx.insert(t.item, [{"lane_id": lane.id, "path": path, "size": size} for path, size in paths])
        self._grow(tx, lane, len(paths), sum(size for _, size in paths))

    def next_items(
        self, tx: Tx, lane: Lane, in_memory: bool, limit: float | None, until: int | None = None
    ) -> list[Item]:
        """Take a batch's worth: about a pulse's, under a bandwidth `limit`. `until` is the last id to take."""
        pace = self._run.engine.pace
        most = pace.items if in_memory else pace.reads
        fresh = bool(lane.fresh)
        found = lane.items(lane.cursor, until, most, tx) if fresh else lane.deferred[:most]
        room, small_room, count = (
            min(pace.bytes, limit * pace.pulse if limit else pace.bytes),
            pace.small_bytes,
            0,
        )
        for item in found:
            room -= item.size
            small_room -= item.size if in_memory and item.size <= LARGE else 0
            if count and (room < 0 or small_room < 0):
                break
            count += 1
        if not fresh:
            del lane.deferred[:count]
        elif found:
            lane.fresh, lane.cursor = lane.fresh - count, found[count - 1].id
        else:  # the job was cancelled
            lane.fresh = 0
        return found[:count]

    def number(self) -> int:
        self._numbered += 1
        return self._numbered

    def held(self, tx: Tx) -> tuple[set[int], dict[int, str]]:
        """The names that working batches hold; and those that stalled ones do, with their holders."""
        working: set[int] = set()
        stalled: dict[int, str] = {}
        query = select(_h.id, _h.holder, _h.batch, _h.names, t.job.c.holder, t.job.c.lease_until)
        running = {batch.number for lane in self.all.values() for batch in lane.batches}
        e = fleet.errand.c
        on_errands = (
            {row.holder for row in tx.rows(select(e.holder).where(e.lease_until >= tx.now))}
            if tx.host
            else ()
        )
        for hold_id, holder, number, names, job_holder, until in tx.rows(
            query.join(t.job, t.job.c.id == _h.job_id)
        ):
            if not self._run.engine.presence.alive(holder):
                tx.run(t.hold.delete().where(_h.id == hold_id))
                continue
            leased = holder in on_errands or (holder == job_holder and until >= tx.now)
            if number in running if holder == self._run.holder else leased:
                working.update(array("I", names))
            else:
                stalled |= dict.fromkeys(array("I", names), holder)
        return working, stalled

    def hold(self, tx: Tx, number: int, names: Iterable[int]) -> None:
        row = {"job_id": self._run.id, "holder": self._run.holder, "batch": number}
        tx.run(t.hold.insert().values(**row, names=array("I", names).tobytes()))

    def let_go(self, tx: Tx, number: int | None = None) -> None:
        """Drop one batch's hold, or all. After a write that hangs, they stay until the process ends."""
        if not self._run.reach.hung:
            which = [] if number is None else [_h.batch == number]
            tx.run(t.hold.delete().where(_h.holder == self._run.holder, *which))

    def finish(self, tx: Tx, lane: Lane, items: Sequence[Item]) -> None:
        size = sum(item.size for item in items)
        tx.run(t.item.delete().where(among(_i.id, [item.id for item in items])))
        running = sum(batch.moved for batch in lane.batches if batch.items is not items)
        tx.set(
            t.lane, lane.id, items_done=_l.items_done + len(items), bytes_done=_l.bytes_done + size,
            bytes_running=running,
        )  # fmt: skip

    def unclaimed(self, lane: Lane) -> Any:
        """The condition for a lane's items that no batch has."""
        running = [item.id for batch in lane.batches for item in batch.items]
        part = [] if lane.last is None else [_i.id <= lane.last]
        return and_(_i.lane_id == lane.id, _i.id > lane.first, *part, ~among(_i.id, running))

    def drop(self, tx: Tx, lane: Lane, which: Any) -> None:
        """Take items out of the plan that no claim has looked at."""
        count, size = tx.row(select(func.count(), func.sum(_i.size)).where(_i.lane_id == lane.id, which))
        tx.run(t.item.delete().where(_i.lane_id == lane.id, which))
        self._grow(tx, lane, -count, -(size or 0))
