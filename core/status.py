"""The archive at a glance: is anything in danger, and what should be done about it?"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import func, select

from archops.config.units import counted, format_size
from archops.core import pausing
from archops.core.catalogue import census
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.estate import Mode, StoreView
from archops.core.fleet import roll
from archops.core.health import BAD, Health, Mark
from archops.core.jobs import queue, report
from archops.core.jobs.dispatch import worker_alive
from archops.core.recovery.merge import UNREAD
from archops.core.results import Alert, Job, Status, StoreStatus

_NEARLY_FULL = 0.02


class Coverage(NamedTuple):
    late: int = 0
    """Copies not read within their level's interval."""
    overdue: bool = False
    unread: bool = False
    """Whether a recovered catalogue counts on a copy that nothing has read since."""


def coverage(tx: Tx) -> dict[int, Coverage]:
    """By store. Unlike the rest of the status, its cost grows with the number of late copies."""
    c, groups = t.copy.c, defaultdict(list)
    for collection in tx.estate.collections.values():
        groups[collection.level.audit.every].append(collection.id)
    found = {}
    for view in tx.estate.present():
        late = 0
        for every, collections in groups.items():
            here = c.store_id == view.id, c.collection_id.in_(collections)
            late += tx.value(select(func.count()).where(*here, c.verdict_at < tx.now - every))
        doubted = select(c.id).where(c.store_id == view.id, c.unchecked.is_not(None), c.unchecked == UNREAD)
        too_late = bool(late) and overdue(tx, view.id, list(tx.estate.collections))
        found[view.id] = Coverage(late, too_late, tx.row(doubted.limit(1)) is not None)
    return found


def overdue(tx: Tx, store_id: int, collections: Sequence[int]) -> bool:
    """Whether the audit of some copy of these collections in a store is a whole cycle late."""
    c = t.copy.c
    return any(
        tx.row(
            select(c.id).where(c.store_id == store_id, c.collection_id == each, c.verdict_at < since).limit(1)
        )
        for each in collections
        for since in [tx.now - 2 * tx.estate.collections[each].level.audit.every]
    )


async def status(engine: Engine) -> Status:
    """Probe every store, and add up the catalogue."""
    down = await engine.probe_all()
    return await engine.read(lambda tx: assess(tx, engine, down, coverage(tx)))


def assess(tx: Tx, engine: Engine, down: Mapping[int, str | None], covered: Mapping[int, Coverage]) -> Status:
    """`down` has fresh answers from probes, which a read-only archive cannot record."""
    estate, tally = tx.estate, census.files_by_health(tx)
    copies: Counter[int] = Counter()
    size: Counter[int] = Counter()
    bad: Counter[int] = Counter()
    retiring = 0
    for spread in census.of_versions(tx):
        for store_id, mark in spread.marks.items():
            copies[store_id] += spread.members
            size[store_id] += spread.bytes
            bad[store_id] += spread.members * (mark in BAD)
            retiring += spread.members * (mark == Mark.RETIRING and not estate.stores[store_id].gone)
    stores = tuple(
        _store(
            view.as_probed(down),
            copies[view.id],
            size[view.id],
            bad[view.id],
            covered.get(view.id, Coverage()),
        )
        for view in estate.stores.values()
    )
    jobs = report.views(tx, queue.unfinished(tx), engine.presence.alive)
    alerts = [
        *_file_alerts(tally, [s for s in stores if s.state not in ("lost", "retired")]),
        *(alert for store in stores for alert in _store_alerts(store)),
        *_job_alerts(tx, jobs, worker_alive(tx, engine), retiring),
    ]
    if tx.host:
        alerts += _worker_alerts(tx, engine)
    if unread := any(each.unread for each in covered.values()):
        message = "the catalogue was recovered, and counts on copies that have not been read since"
        alerts.append(Alert(severity="warning", message=message, command="archops audit"))
    if engine.catalogue.frozen:
        message = "the catalogue is of an earlier archops, and is shown as it was when this began"
        alerts.append(Alert(severity="warning", message=message, command="archops status"))
    if engine.config_error:
        alerts.append(
            Alert(
                severity="error", message=f"the changed configuration is not in force: {engine.config_error}"
            )
        )
    troubled = (
        unread
        or engine.out_of_step
        or any(
            s.state in ("unreachable", "suspect") or s.overdue or (s.state == "offline" and s.copies)
            for s in stores
        )
    )
    return Status(
        name=tx.config.archive.name, files=tally.total(), bytes=tx.value(select(func.sum(t.spread.c.file_bytes))) or 0,
        healthy=tally[Health.HEALTHY], at_risk=tally[Health.AT_RISK], lost=tally[Health.LOST], stores=stores,
        alerts=tuple(sorted(alerts, key=lambda alert: alert.severity != "error")),
        exit_code=1 if tally.total() > tally[Health.HEALTHY] else 3 if troubled else 0,
    )  # fmt: skip


def _store(view: StoreView, copies: int, size: int, bad: int, covered: Coverage) -> StoreStatus:
    reason, since = None, None
    if view.state == "unreachable":
        reason, since = view.unreachable or view.closed, view.unreachable_since
    elif view.state == "suspect":
        reason, since = view.suspect, view.suspect_since
    return StoreStatus(
        name=view.name, state=view.state, site=view.settings.site, location=view.settings.location, copies=copies,
        bytes=size, bad=bad, audited=max(1 - covered.late / copies, 0) if copies else 1.0, overdue=covered.overdue,
        total=view.total, free=view.free, reason=reason, since=since,
    )  # fmt: skip


def _file_alerts(tally: Counter[Health], stores: Sequence[StoreStatus]) -> Iterator[Alert]:
    bad = sum(store.bad for store in stores)
    if lost := tally[Health.LOST]:
        message = f"{counted(lost, 'file')} lost: no good copy is left"
        yield Alert(severity="error", message=message, command="archops files --health lost")
    if at_risk := tally[Health.AT_RISK]:
        command = "archops repair" if bad else "archops replicate"
        cause = f"{counted(bad, 'copy')} damaged" if bad else "fewer good copies than the level asks"
        yield Alert(severity="error", message=f"{counted(at_risk, 'file')} at risk: {cause}", command=command)
    elif bad and not lost:
        yield Alert(severity="warning", message=f"{counted(bad, 'copy')} damaged", command="archops repair")


def _store_alerts(store: StoreStatus) -> Iterator[Alert]:
    name = store.name
    if store.state == "unreachable":
        yield Alert(
            severity="error",
            message=f'"{name}" is unreachable: {store.reason}',
            command=f"archops store test {name}",
        )
    elif store.state == "suspect":
        yield Alert(
            severity="error",
            message=f'"{name}" is suspect: {store.reason}',
            command=f"archops store clear {name}",
        )
    elif store.state == Mode.OFFLINE and store.copies:
        message = f'"{name}" is offline, so its copies are not checked'
        yield Alert(severity="warning", message=message, command=f"archops store online {name}")
    if store.overdue:
        message = f'audits of "{name}" are a whole cycle overdue'
        yield Alert(severity="warning", message=message, command=f"archops audit --store {name}")
    if store.state == Mode.ONLINE and store.total and (store.free or 0) < store.total * _NEARLY_FULL:
        yield Alert(
            severity="warning", message=f'"{name}" is nearly full: {format_size(store.free or 0)} left'
        )


def _worker_alerts(tx: Tx, engine: Engine) -> Iterator[Alert]:
    alive = engine.presence.alive
    if engine.out_of_step:
        yield Alert(severity="error", message=engine.out_of_step.replace("\n", " "))
    workers = roll.views(tx, alive)
    for each in workers:
        if each.state == "silent":
            message = f"the worker {each.pid} on {each.host} is silent"
            yield Alert(severity="warning", message=message, command="archops workers")
    for name in roll.unreached(tx, alive) if workers else ():
        yield Alert(
            severity="warning",
            message=f'no worker can reach "{name}"',
            command=f"archops worker --store {name}",
        )
    for job_id, lacking in roll.unserved(tx, alive).items() if workers else ():
        yield Alert(
            severity="warning", message=f"job {job_id} waits for {lacking}", command="archops workers"
        )


def _job_alerts(tx: Tx, jobs: Sequence[Job], worker: bool, retiring: int) -> Iterator[Alert]:
    if actor := pausing.paused_by(tx):
        yield Alert(
            severity="warning", message=f"all work is paused, by {actor}", command="archops jobs resume"
        )
    for job in jobs:
        unstarted = job.state == "queued" and tx.now - job.created_at > 10
        if job.state == "paused" or (not worker and (unstarted or job.state in ("interrupted", "waiting"))):
            why = "is paused" if job.state == "paused" else f"is {job.state}, and no worker is alive"
            message = f"job {job.id} {why}: {job.title}"
            yield Alert(severity="warning", message=message, command=f"archops jobs resume {job.id}")
        elif job.state == "holding" and not worker and (job.not_before or 0) < tx.now:
            message = f"the holding period of job {job.id} is over: {job.title}"
            yield Alert(severity="warning", message=message, command=f"archops jobs release {job.id}")
    if retiring and not any(job.kind in ("migrate", "trim") for job in jobs):
        message = f"{counted(retiring, 'copy')} left from a delete that did not finish"
        yield Alert(severity="warning", message=message, command="archops trim")
