"""Pauses all of the archive's background work, and resumes it."""

from archops.core.catalogue import serving as s
from archops.core.catalogue.transaction import Tx
from archops.core.jobs import queue
from archops.core.jobs.queue import State


def paused_by(tx: Tx) -> str | None:
    return row.actor if (row := tx.row(s.pause.select())) else None


def pause(tx: Tx) -> None:
    """A change that a caller waits for goes on."""
    if not paused_by(tx):
        active = (State.QUEUED, State.RUNNING, State.WAITING)
        jobs = [row.id for row in queue.unfinished(tx) if row.state in active and row.kind != "change"]
        tx.run(s.pause.insert().values(actor=tx.actor, jobs=jobs))
        tx.event("worker", "all work is paused", "warning")
        for job_id in jobs:
            queue.pause(tx, job_id)


def resume(tx: Tx) -> None:
    if row := tx.row(s.pause.select()):
        tx.run(s.pause.delete())
        tx.event("worker", "work is resumed")
        for job_id in row.jobs:
            if queue.get(tx, job_id).state == State.PAUSED:
                queue.resume(tx, job_id)
