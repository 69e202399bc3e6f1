"""A running job's heartbeat: it renews the lease, reports progress, and takes up new orders."""

from sqlalchemy import select

from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.jobs import queue
from archops.core.jobs.lanes import Lanes
from archops.core.jobs.queue import State
from archops.core.jobs.run import Run
from archops.core.trends import PROGRESS

RATES_KEPT = 60


class Pulse:
    def __init__(self, run: Run, lanes: Lanes) -> None:
        self._run, self._lanes = run, lanes
        self._at = run.engine.clock.now()

    def beat(self, tx: Tx) -> bool:
        """Say whether the job is to go on."""
        self.report(tx)
        run, j = self._run, t.job.c
        row = queue.get(tx, run.id)
        run.bwlimit, run.concurrency = row.bwlimit, row.concurrency
        above = select(j.id).where(
            j.state == State.RUNNING, j.priority > row.priority, j.lease_until > tx.now
        )
        run.outranked = tx.row(above.limit(1)) is not None
        return bool(row.state == State.RUNNING)

    def report(self, tx: Tx) -> None:
        elapsed, self._at = max(tx.now - self._at, 1e-3), tx.now
        traffic = self._run.reach.traffic
        for lane in self._lanes.all.values():
            running = lane.away[1] + sum(batch.moved for batch in lane.batches)
            moved = max(lane.bytes_done + running - lane.reported, 0)
            lane.reported += moved
            lane.rates = [*lane.rates, round(moved / elapsed)][-RATES_KEPT:]
            traffic[PROGRESS] += moved
            tx.set(
                t.lane, lane.id, bytes_running=running, rates=lane.rates,
                running=lane.away[0] + sum(len(batch.items) for batch in lane.batches),
                waits_for="another job's files" if lane.deferred and not lane.batches else None,
            )  # fmt: skip
        note_traffic(tx, self._run)


def note_traffic(tx: Tx, run: Run) -> None:
    now, traffic = {"minute": int(tx.now // 60), "job_id": run.id}, run.reach.traffic
    rows = [{**now, "store_id": store_id, "bytes": size} for store_id, size in traffic.items() if size]
    traffic.clear()
    if rows:
        tx.upsert(t.traffic, rows, lambda new: {"bytes": t.traffic.c.bytes + new.bytes})
