"""The workers: which are there, what each reaches, and what each is doing."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import select

from archops.core.catalogue import fleet as f
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.fleet.hosts import host_of
from archops.core.jobs import queue
from archops.core.jobs.queue import Alive, State
from archops.storage.errors import Unreachable


class Elsewhere(Unreachable):
    """This host cannot reach the store, and a worker on another can."""


@dataclass(frozen=True)
class WorkerView:
    host: str
    pid: int
    version: str | None
    state: str
    """`working`, `idle`, or `silent` if its lease has run out."""
    started_at: float
    stores: Sequence[str]
    """Those that it reaches."""
    work: Sequence[str]


def silent(row: Any, now: float) -> bool:
    return row.lease_until is not None and bool(row.lease_until < now)


def present(tx: Tx, alive: Alive) -> list[Any]:
    return [row for row in tx.rows(t.worker.select()) if alive(row.holder) and not silent(row, tx.now)]


def elsewhere(tx: Tx, store_id: int) -> Elsewhere | None:
    for row in present(tx, lambda holder: host_of(holder) != tx.host):
        if store_id in (row.reaches or ()):
            return Elsewhere(f"this host does not reach it; {row.host} does")
    return None


def named_stores(tx: Tx, params: Mapping[str, Any]) -> dict[int, str]:
    names = [params.get(key) for key in ("store", "target", "to")]
    return {view.id: view.name for view in tx.estate.stores.values() if view.name in names}


def suits(tx: Tx, worker: Any, others: Sequence[Any], params: Mapping[str, Any], host: str | None) -> bool:
    """Whether a worker on a shared catalogue is to hold a job.

    A store that none reaches keeps no job from a worker that would serve it: the job says what is wrong.
    """
    reached = {store for other in others for store in other.reaches or ()}
    return host in (None, host_of(worker.holder)) and all(
        store in (worker.reaches or ()) or (store not in reached and name in (worker.stores or [name]))
        for store, name in named_stores(tx, params).items()
    )


def unserved(tx: Tx, alive: Alive) -> dict[int, str]:
    """On a shared catalogue: by job, the worker for lack of which it cannot start."""
    if tx.host is None:
        return {}
    workers, found = present(tx, alive), {}
    for job in queue.unfinished(tx):
        due = job.state in (State.QUEUED, State.RUNNING, State.WAITING) and queue.free(job, tx.now, alive)
        if due and not any(suits(tx, worker, workers, job.params, job.host) for worker in workers):
            host = job.host and tx.value(select(f.host.c.name).where(f.host.c.id == job.host))
            stores = " and ".join(f'"{name}"' for name in named_stores(tx, job.params).values())
            found[job.id] = (
                "a worker" + (f" on {host}" if host else "") + (stores and f" that reaches {stores}")
            )
    return found


def _reaches(tx: Tx, row: Any) -> Collection[int]:
    if row.reaches is not None:
        return list(row.reaches)
    usable = [view for view in tx.estate.present() if not view.closed and not view.unreachable]
    return [view.id for view in usable if view.name in (row.stores or [view.name])]


def unreached(tx: Tx, alive: Alive) -> list[str]:
    """The stores in use that no worker reaches."""
    reached = {store for row in present(tx, alive) for store in _reaches(tx, row)}
    return [view.name for view in tx.estate.present() if view.id not in reached and not view.closed]


def views(tx: Tx, alive: Alive) -> list[WorkerView]:
    work: dict[str, list[str]] = defaultdict(list)
    errands = Counter(
        tx.rows(select(f.errand.c.worker, f.errand.c.job_id).where(f.errand.c.holder.is_not(None)))
    )
    for job in queue.unfinished(tx):
        parts = {worker: count for (worker, job_id), count in errands.items() if job_id == job.id}
        for worker in dict.fromkeys([*([job.worker] if job.holder else []), *parts]):
            batches = f" ({count} batch{'es' * (count > 1)})" if (count := parts.get(worker, 0)) else ""
            work[worker].append(f"job {job.id}{batches}: {job.title}")
    q = f.question.c
    for worker, kind in tx.rows(
        select(q.worker, q.kind).where(q.answer.is_(None), q.failure.is_(None)).distinct()
    ):
        work[worker].append(kind)
    return [
        WorkerView(
            row.host, row.pid, row.version,
            "silent" if silent(row, tx.now) else "working" if work[row.holder] else "idle", row.started_at,
            [tx.estate.stores[store].name for store in _reaches(tx, row)], work[row.holder],
        )
        for row in tx.rows(t.worker.select().order_by(t.worker.c.host, t.worker.c.started_at))
        if alive(row.holder)
    ]  # fmt: skip
