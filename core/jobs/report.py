"""Jobs as callers see them: progress while they run, and results afterwards."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import ColumnElement, func, select

from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.jobs import queue
from archops.core.jobs.queue import Alive, State
from archops.core.jobs.run import OMITTED
from archops.core.operations import operation_for
from archops.core.results import DAMAGED_ON_ARRIVAL, LISTED, Job, JobResult, Leftovers, Problem

_SMOOTHED = 10
"""Pulses over which a rate is averaged."""
_OWN_LISTS = ("skipped", "unknown")


def summary(counts: Mapping[str, int]) -> str:
    parts = [
        f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count and name != OMITTED
    ]
    return ", ".join(parts) or "nothing to do"


def rate(rates: Sequence[int]) -> float:
    recent = rates[-_SMOOTHED:]
    return sum(recent) / len(recent) if recent else 0.0


def views(tx: Tx, rows: Sequence[Any], alive: Alive) -> list[Job]:
    lanes: dict[int, list[Any]] = defaultdict(list)
    for lane in tx.rows(t.lane.select().where(t.lane.c.job_id.in_([row.id for row in rows]))):
        lanes[lane.job_id].append(lane)
    return [_view(tx, row, lanes[row.id], alive) for row in rows]


def _view(tx: Tx, row: Any, lanes: Sequence[Any], alive: Alive) -> Job:
    state = "interrupted" if row.state == State.RUNNING and queue.free(row, tx.now, alive) else row.state
    return Job(
        id=row.id, kind=row.kind, title=row.title, state=state, actor=row.actor, priority=row.priority,
        created_at=row.created_at, started_at=row.started_at, finished_at=row.finished_at,
        not_before=row.not_before, planned=row.planned, bwlimit=row.bwlimit, concurrency=row.concurrency,
        items=sum(lane._mapping["items"] for lane in lanes),
        items_done=sum(lane.items_done for lane in lanes),
        bytes=sum(lane.bytes for lane in lanes),
        bytes_done=sum(lane.bytes_done + lane.bytes_running for lane in lanes),
        rate=sum(rate(lane.rates) for lane in lanes) if state == State.RUNNING else 0.0,
        waits_for=row.waits_for or next((lane.waits_for for lane in lanes if lane.waits_for), None),
        exit_code=row.exit_code, steps=row.steps, params=row.params,
        counts={name: count for name, count in row.counts.items() if name != OMITTED},
    )  # fmt: skip


def view(tx: Tx, job_id: int, alive: Alive) -> Job:
    return views(tx, [queue.get(tx, job_id)], alive)[0]


def recent(tx: Tx, alive: Alive, ended: int, kind: str | None = None) -> list[Job]:
    """All unfinished jobs in running order, then the last `ended` others, newest first."""
    j = t.job.c
    query = t.job.select().where(j.state.in_(queue.ENDED), *([j.kind == kind] if kind else []))
    rows = [row for row in queue.unfinished(tx) if kind in (None, row.kind)]
    return views(tx, [*rows, *tx.rows(query.order_by(j.id.desc()).limit(ended))], alive)


def problems(
    tx: Tx, job_id: int, *conditions: ColumnElement[bool], most: int = LISTED
) -> tuple[tuple[Problem, ...], int]:
    """A job's problems, damage first, and how many more there are."""
    p, estate = t.problem.c, tx.estate
    conditions = (p.job_id == job_id, *conditions)
    order = p.verdict.not_in(("lost", "corrupt", "missing")), p.id
    found = tuple(
        Problem(
            collection=estate.collections[row.collection_id].name if row.collection_id else None,
            store=estate.stores[row.store_id].name if row.store_id else None,
            path=row.path, verdict=row.verdict, reason=row.reason,
        )
        for row in tx.rows(t.problem.select().where(*conditions).order_by(*order).limit(most))
    )  # fmt: skip
    return found, tx.value(select(func.count()).where(*conditions)) - len(found)


def result(tx: Tx, job_id: int, alive: Alive, most: int = LISTED) -> JobResult:
    """What a job has come to so far. One that has not ended has the exit code 3."""
    row, job = queue.get(tx, job_id), view(tx, job_id, alive)
    values: dict[str, Any] = dict(row.counts)
    values["problems"], more = problems(tx, job_id, t.problem.c.verdict.not_in(_OWN_LISTS), most=most)
    values[OMITTED] = values.get(OMITTED, 0) + more
    for name in _OWN_LISTS:
        values[name], values[f"{name}_omitted"] = problems(tx, job_id, t.problem.c.verdict == name, most=most)
    values["checked"] = sum(values.get(name, 0) for name in ("ok", "corrupt", "missing"))
    values["left"] = Leftovers(**row.details["left"]) if "left" in row.details else None
    code = row.exit_code
    if code is None or row.state == State.CANCELLED:
        code = 1 if any(values.get(name) for name in ("corrupt", *DAMAGED_ON_ARRIVAL)) else 3
    values |= {
        "job": job_id,
        "kind": row.kind,
        "state": job.state,
        "exit_code": code,
        "bytes": job.bytes_done,
    }
    values["mounts"], values["mounts_planned"] = job.mounts
    values["notes"] = tuple(row.details.get("notes", ()))
    shape = operation_for(row.kind).result
    return shape(**{f.name: values[f.name] for f in dataclasses.fields(shape) if f.name in values})
