"""A job's life in the catalogue: filed, taken by one holder at a time, steered, and ended."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from sqlalchemy import bindparam, select

from archops.config.units import format_rate
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.errors import LeaseLost, Refused

Alive = Callable[[str], bool]
_j = t.job.c


class State(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    PAUSED = "paused"
    WAITING = "waiting"
    HOLDING = "holding"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


ENDED = (State.DONE, State.FAILED, State.CANCELLED)
OPEN = tuple(state for state in State if state not in ENDED)
WORKER = "worker"
"""The actor of the jobs that nobody asked for."""
PRIORITY = {
    "repair": 50,
    "replicate": 40,
    "restore": 40,
    "recall": 40,
    "change": 30,
    "ingest": 30,
    "adopt": 30,
    "migrate": 20,
}
"""The higher goes first; other kinds have 10."""
SHARED = ("audit", "repair", "replicate", "migrate", "trim")
"""The kinds whose batches any host can do. The others stay on the host where they were asked for."""

_ONE = t.job.select().where(_j.id == bindparam("row"))
_UNFINISHED = t.job.select().where(_j.state.in_(OPEN)).order_by(_j.priority.desc(), _j.id)
_IF_HELD = t.job.update().where(_j.id == bindparam("row"), _j.holder == bindparam("held_by"))


@dataclass(frozen=True)
class Request:
    """Work that has been checked and can be filed. Equal requests are the same job."""

    kind: str
    title: str
    params: Mapping[str, Any] = field(default_factory=dict)
    automatic: bool = False

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self.params.items() if value or type(value) is float}


def get(tx: Tx, job_id: int) -> Any:
    if not 0 < job_id < 2**63 or (row := tx.run(_ONE, row=job_id).first()) is None:
        raise Refused(f"there is no job {job_id}. See them with: archops jobs list")
    return row


def unfinished(tx: Tx) -> list[Any]:
    """In the order in which they should run."""
    return list(tx.rows(_UNFINISHED))


def _alike(tx: Tx, kind: str, params: Mapping[str, Any], automatic: bool, host: str | None) -> list[Any]:
    return [
        row
        for row in unfinished(tx)
        if (row.kind, row.params, row.automatic, row.host) == (kind, params, automatic, host)
    ]


def behind(tx: Tx, row: Any, alive: Alive) -> int | None:
    """The job that is doing the same work at this moment, if any."""
    others = [
        other for other in _alike(tx, row.kind, row.params, row.automatic, row.host) if other.id != row.id
    ]
    return next((other.id for other in others if not free(other, tx.now, alive)), None)


def submit(tx: Tx, request: Request, alive: Alive, bwlimit: int | None = None) -> int:
    """File a job, or wake the unfinished one that does the same.

    One that is running will not do: its plan is older than this request. The new job follows it.
    """
    host = None if request.kind in SHARED else tx.host
    for row in _alike(tx, request.kind, request.given, request.automatic, host):
        if row.state != State.RUNNING or free(row, tx.now, alive):
            if row.state in (State.PAUSED, State.WAITING):
                resume(tx, row.id)
            tx.set(t.job, row.id, bwlimit=bwlimit)
            return int(row.id)
    new = t.job.insert().values(
        kind=request.kind, title=request.title, params=request.given, automatic=request.automatic,
        state=State.QUEUED, actor=tx.actor, priority=PRIORITY.get(request.kind, 10), bwlimit=bwlimit,
        created_at=tx.now, planned=False, counts={}, steps={}, details={}, host=host,
    )  # fmt: skip
    tx.job_id = job_id = int(tx.value(new.returning(_j.id)))
    tx.event("job", f"queued: {request.title}")
    return job_id


def free(row: Any, now: float, alive: Alive) -> bool:
    """Whether a new holder may take the job: it has none, a dead one, or one whose lease ran out."""
    return row.holder is None or row.lease_until < now or not alive(row.holder)


def acquire(tx: Tx, job_id: int, holder: str, lease: float, alive: Alive, worker: str | None = None) -> Any:
    """Take the job and give its row, or None if it is not to be had."""
    row = get(tx, job_id)
    if row.state not in (State.QUEUED, State.RUNNING, State.WAITING) or not free(row, tx.now, alive):
        return None
    if ahead := behind(tx, row, alive):
        tx.set(t.job, job_id, waits_for=f"job {ahead}")
        return None
    tx.set(
        t.job, job_id, state=State.RUNNING, holder=holder, lease_until=tx.now + lease, planned=False,
        started_at=row.started_at or tx.now, waits_for=None, not_before=None, exit_code=None, worker=worker,
    )  # fmt: skip
    if row.state == State.RUNNING:
        tx.job_id = job_id
        tx.event("job", f"resumed after an interruption: {row.title}", "warning")
    return get(tx, job_id)


def fence(tx: Tx, job_id: int, holder: str, **values: Any) -> None:
    """Update the job, or raise `LeaseLost` and so undo the transaction if another has taken it."""
    if not tx.run(_IF_HELD, row=job_id, held_by=holder, **values).rowcount:
        raise LeaseLost(
            f"job {job_id} was taken over while this process stalled, so this one recorded nothing more.\n"
            f"Follow it with: archops jobs wait {job_id}"
        )


def drop_items(tx: Tx, job_id: int) -> None:
    lanes = select(t.lane.c.id).where(t.lane.c.job_id == job_id)
    tx.run(t.item.delete().where(t.item.c.lane_id.in_(lanes)))


def _steer(tx: Tx, job_id: int, verb: str, allowed: tuple[State, ...], **values: Any) -> Any:
    row = get(tx, job_id)
    if row.state not in allowed:
        raise Refused(f"job {job_id} is {row.state}, so it cannot be {verb}.")
    tx.set(t.job, job_id, **values)
    tx.job_id = job_id
    tx.event("job", f"{verb}: {row.title}")
    return row


def pause(tx: Tx, job_id: int) -> None:
    """Its holder, if it has one, stops at its next pulse."""
    _steer(
        tx, job_id, "paused", (State.QUEUED, State.RUNNING, State.WAITING, State.PAUSED), state=State.PAUSED
    )


def unasked(job: Any) -> bool:
    """Whether a worker filed the job, and no operator has resumed or retried it since."""
    return bool(job.actor == WORKER)


def resume(tx: Tx, job_id: int) -> None:
    if unasked(get(tx, job_id)):
        tx.set(t.job, job_id, actor=tx.actor)
    if get(tx, job_id).state not in (State.RUNNING, State.QUEUED):
        allowed = State.PAUSED, State.WAITING
        _steer(tx, job_id, "resumed", allowed, state=State.QUEUED, not_before=None, waits_for=None)


def cancel(tx: Tx, job_id: int) -> None:
    """What it has done stays done."""
    _steer(
        tx, job_id, "cancelled", OPEN, state=State.CANCELLED, finished_at=tx.now, exit_code=3, waits_for=None
    )
    drop_items(tx, job_id)


def retry(tx: Tx, job_id: int) -> None:
    """Run again what a job left undone."""
    _steer(
        tx, job_id, "retried", (State.FAILED, State.CANCELLED, State.WAITING),
        state=State.QUEUED, finished_at=None, exit_code=None, not_before=None, waits_for=None, attempts=0,
        actor=tx.actor,
    )  # fmt: skip


def release(tx: Tx, job_id: int) -> None:
    """End a migration's holding period. Both copies are read again before each delete."""
    details = {**get(tx, job_id).details, "released": True}
    _steer(
        tx, job_id, "released", (State.HOLDING,),
        state=State.QUEUED, details=details, counts={}, not_before=None, waits_for=None, exit_code=None,
    )  # fmt: skip
    tx.run(t.lane.delete().where(t.lane.c.job_id == job_id))


def tune(tx: Tx, job_id: int, **values: int | None) -> None:
    """Set `priority`, `bwlimit` or `concurrency`; None lifts a limit. A running job follows at once."""
    if not 1 <= (1 if (concurrency := values.get("concurrency")) is None else concurrency) <= 16:
        raise Refused("concurrency must be from 1 to 16.")
    if not 0 <= (values.get("priority") or 0) <= 100:
        raise Refused("priority must be from 0 to 100; the higher goes first.")
    words = [
        f"{name} {'default' if value is None else format_rate(value) if name == 'bwlimit' else value}"
        for name, value in values.items()
    ]
    _steer(tx, job_id, f"set to {', '.join(words)}", OPEN, **values)
