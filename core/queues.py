"""The work that waits and runs, by queue and store."""

from dataclasses import dataclass

from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.fleet import roll
from archops.core.jobs import queue, report
from archops.core.jobs.queue import Alive
from archops.core.results import Job

QUEUE_OF = {
    "repair": "repair", "restore": "access", "ingest": "ingest", "adopt": "ingest",
    "change": "ingest", "undelete": "ingest",
    "replicate": "copy", "migrate": "copy", "trim": "copy", "audit": "audit", "purge": "copy", "recall": "access",
}  # fmt: skip
QUEUES = ("ingest", "access", "audit", "repair", "copy")


@dataclass(frozen=True)
class QueueLine:
    """One job's items for one store; `store` is None for those that use any."""

    queue: str
    store: str | None
    job: Job
    waiting: int | None
    """None until the job has started and made its plan."""
    running: int
    rate: float
    rates: tuple[int, ...]
    oldest: float
    """Seconds for which its oldest item has waited."""
    waits_for: str | None


def lines(tx: Tx, alive: Alive, worker: bool) -> list[QueueLine]:
    """For every unfinished job, in running order."""
    found, unserved = [], roll.unserved(tx, alive)
    for job in report.views(tx, queue.unfinished(tx), alive):
        running, age = job.state == "running", tx.now - job.created_at
        lanes = tx.rows(t.lane.select().where(t.lane.c.job_id == job.id).order_by(t.lane.c.store_id))
        left = [lane for lane in lanes if lane._mapping["items"] > lane.items_done]
        for lane in left:
            found.append(
                QueueLine(
                    QUEUE_OF[job.kind], tx.estate.stores[lane.store_id].name if lane.store_id else None, job,
                    max(lane._mapping["items"] - lane.items_done - lane.running * running, 0), lane.running * running,
                    report.rate(lane.rates) * running, tuple(lane.rates) if running else (), age,
                    lane.waits_for if running else unserved.get(job.id) or _hindrance(job, worker),
                )
            )  # fmt: skip
        if not left:
            store = job.params.get("store")
            found.append(
                QueueLine(
                    QUEUE_OF[job.kind],
                    store,
                    job,
                    None,
                    0,
                    0,
                    (),
                    age,
                    unserved.get(job.id) or _hindrance(job, worker),
                )
            )
    return found


def _hindrance(job: Job, worker: bool) -> str | None:
    if job.state in ("queued", "interrupted"):
        return "its turn" if worker else "a worker"
    return {"paused": "an operator", "holding": "its release"}.get(job.state, job.waits_for)
