"""Looks at the configuration, the catalogue, the stores and the worker, and says what to do. It mends nothing."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import anyio
from sqlalchemy import select

from archops.config.units import DAY, counted, format_duration, format_size, format_time
from archops.core import extras, health, status, stores
from archops.core.alerts import delivery
from archops.core.catalogue import outward as o
from archops.core.catalogue import sqlite
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, BadConfig, NoArchive, Refused
from archops.core.estate import StoreView
from archops.core.fleet.roll import Elsewhere
from archops.core.jobs.dispatch import worker_alive
from archops.core.recovery import backlog, backups
from archops.core.recovery.backlog import Standing
from archops.core.recovery.writing import Writer
from archops.core.surroundings import Surroundings
from archops.core.tasks import together
from archops.storage.contract import Space
from archops.storage.errors import NeedsRecall, StoreError

_UPDATE = "archops manifests update"


@dataclass(frozen=True)
class Finding:
    area: str
    outcome: str
    """`ok`, `warning` or `error`."""
    message: str
    advice: str | None = None


async def examine(directory: Path, around: Surroundings, read_only: bool) -> tuple[list[Finding], int]:
    """Give the findings and the exit code: that of `status`, or 3 if anything else is in error."""
    try:
        async with Engine.open(directory, around, read_only=read_only) as engine:
            if (path := engine.catalogue.path) and (
                fault := await anyio.to_thread.run_sync(sqlite.fault_in, path)
            ):
                advice = "archops backup restore --replace, or else: archops rebuild --replace"
                return [Finding("catalogue", "error", f"it is damaged: {fault}", advice)], 3
            return await _examine(engine)
    except NoArchive:
        raise
    except ArchopsError as error:
        what, _, advice = str(error).partition("\n")
        area = "configuration" if isinstance(error, BadConfig) else "catalogue"
        return [
            Finding(area, "error", what.rstrip("."), advice or "mend that, and run this again")
        ], error.exit_code


async def _examine(engine: Engine) -> tuple[list[Finding], int]:
    now = await status.status(engine)
    findings = await engine.read(
        lambda tx: [*_or_fine("configuration", _configuration(tx)), *_catalogue(tx, engine)]
    )
    down = {store.name for store in now.stores if store.state in ("unreachable", "offline")}
    far = {view.name for view in (await engine.estate()).present() if not engine.reached.get(view.id)}
    standings = await engine.read(backlog.standings)
    by_store: dict[int, list[Finding]] = {store_id: [] for store_id in standings}

    async def one(standing: Standing) -> None:
        by_store[standing.view.id] = await _store(engine, standing, standing.view.name not in down)

    await together([one(standing) for standing in standings.values()])
    findings += [each for some in by_store.values() for each in some]
    summary = f"{counted(now.files, 'file')}, {now.healthy:,} healthy"
    findings += [Finding("status", each.severity, each.message, each.command) for each in now.alerts]
    findings += [] if now.alerts else [Finding("status", "ok", summary)]
    findings += await _backups(engine, down | far)
    findings += await engine.read(lambda tx: [*_worker(tx, engine), *_reporting(tx)])
    return findings, now.exit_code or 3 * any(each.outcome == "error" for each in findings)


def _or_fine(area: str, findings: Iterator[tuple[str, str, str]]) -> list[Finding]:
    return [Finding(area, *each) for each in findings] or [
        Finding(area, "ok", "it is valid, and its levels can be met")
    ]


def _configuration(tx: Tx) -> Iterator[tuple[str, str, str]]:
    archive, estate = tx.config.archive, tx.estate
    names = {view.name for view in estate.present()}
    used = {each.level_name for each in estate.collections.values()}
    for name, level in archive.levels.items():
        for store in [*level.stores, *([level.cold.store] if level.cold else [])]:
            if store not in names:
                yield (
                    "warning",
                    f'the level "{name}" names "{store}", which is no store in use',
                    "edit archive.yaml",
                )
        allowed = [view.domains for view in estate.present() if level.allows(view.name)]
        if (name in used or (name == "default" and not used)) and health.shortfall(level, allowed):
            message = f'the stores cannot meet the level "{name}" ({health.demand(level)})'
            yield (
                "error" if name in used else "warning",
                message,
                "archops store add NAME LOCATION --site SITE",
            )
        if name in used and level.copies == 1:
            yield (
                "warning",
                f'the level "{name}" keeps one copy, so no damage can be repaired',
                "raise its `copies`",
            )
    for store in archive.backups.stores:
        if store not in names:
            yield "warning", f'`backups` names "{store}", which is no store in use', "edit archive.yaml"
    known = {each.name for each in estate.collections.values()}
    for name, contact in archive.alerts.active.items():
        for collection in contact.collections:
            if collection not in known:
                yield (
                    "warning",
                    f'the contact "{name}" names "{collection}", which is no collection',
                    "edit archive.yaml",
                )


def _catalogue(tx: Tx, engine: Engine) -> Iterator[Finding]:
    if not (path := engine.catalogue.path):
        version, size, flushes = tx.connection.exec_driver_sql(
            "SELECT current_setting('server_version'), pg_database_size(current_database()), current_setting('fsync')"
        ).one()
        yield Finding("catalogue", "ok", f"PostgreSQL {version.split()[0]} answers ({format_size(size)})")
        if flushes != "on":
            yield Finding(
                "catalogue", "error", "PostgreSQL does not flush what it commits", "set `fsync = on`"
            )
        return
    size, free = path.stat().st_size, shutil.disk_usage(path.parent).free
    yield Finding("catalogue", "ok", f"it passed SQLite's integrity check ({format_size(size)})")
    if free < max(2 * size, 100 << 20):
        message = f"its disk has {format_size(free)} left, and a backup or an upgrade needs twice its size"
        yield Finding("catalogue", "warning", message, f"free some room in {path.parent}")


async def _store(engine: Engine, standing: Standing, reachable: bool) -> list[Finding]:
    view, area = standing.view, f"store {standing.view.name}"
    found = []
    if reachable:
        others = (await engine.estate()).present()
        try:
            await stores.must_be_apart(view, others)
        except Refused as error:
            found.append(
                Finding(area, "error", str(error).partition(".\n")[0], "give each a place of its own")
            )
        shared = await anyio.to_thread.run_sync(stores.warnings, view, [v for v in others if v.id < view.id])
        found += [Finding(area, "warning", each, "keep a copy on another disk") for each in shared]
        s = view.settings
        if s.directory and s.concurrency > 1 and await anyio.to_thread.run_sync(stores.has_one_head, s):
            slow = f"{s.concurrency} batches at a time make its one disk or tape seek to and fro"
            found.append(Finding(area, "warning", slow, f"archops store set {view.name} concurrency=1"))
        if isinstance(space := await engine.probe(view), Space) and not (
            space.writable or view.settings.read_only
        ):
            found.append(
                Finding(area, "error", "it is mounted read-only", "look at the disk and the kernel's log")
            )
    return [*found, await _manifests(engine, standing, reachable)]


async def _manifests(engine: Engine, standing: Standing, reachable: bool) -> Finding:
    view, area = standing.view, f"store {standing.view.name}"
    if standing.absent or standing.behind:
        lacking = counted(await engine.read(lambda tx: backlog.size(tx, view.id)), "change")
        how = "it has no manifests" if standing.absent else f"its manifests are behind by {lacking}"
        if view.settings.read_only:
            return Finding(
                area, "warning", f"{how}, since it is read-only", "keep a copy in a writable store too"
            )
        if not standing.absent and await engine.read(_job_is_running):
            return Finding(
                area, "warning", f"{how}, while a job is running", "run this again when it has ended"
            )
        return Finding(area, "error", f"{how}, so a rebuild would miss files", _UPDATE)
    if not reachable:
        return Finding(
            area, "warning", "its manifests could not be checked", f"archops store test {view.name}"
        )
    if not standing.segment:
        return Finding(area, "ok", "it answers, and holds no copy")
    return await _read_manifests(engine, standing, view, area)


def _job_is_running(tx: Tx) -> bool:
    j = t.job.c
    return bool(tx.row(select(j.id).where(j.state == "running", j.kind != "audit", j.lease_until > tx.now)))


async def _read_manifests(engine: Engine, standing: Standing, view: StoreView, area: str) -> Finding:
    mend = f"{_UPDATE} --store {view.name}"
    unread = Finding(area, "ok", f"it answers. Its manifests are up to date, but cold; to read them: {mend}")
    if view.settings.cold:
        return unread
    try:
        if faults := await Writer(engine, view, "").faults(standing):
            return Finding(area, "error", f"its manifests are damaged: {faults[0]}", mend)
    except NeedsRecall:
        return unread
    except Elsewhere as far:
        return Finding(area, "warning", f"its manifests were not read: {far}", "run this there too")
    except StoreError as error:
        return Finding(
            area, "error", f"its manifests could not be checked: {error}", f"archops store test {view.name}"
        )
    if standing.settings_behind:
        return Finding(area, "warning", "its manifests tell of every copy, but of earlier settings", _UPDATE)
    if standing.unlisted:
        return Finding(area, "warning", "its manifests are whole, but its checksum lists are older", _UPDATE)
    return Finding(area, "ok", "it answers, and its manifests are whole and up to date")


async def _backups(engine: Engine, down: set[str]) -> list[Finding]:
    settings, now = engine.config.archive.backups, engine.clock.now()
    made, late = await engine.read(lambda tx: (backups.recorded(tx), backups.due(tx)))
    newest = {each.store: each for each in reversed(made)}
    found = []
    if not (settings.enabled and settings.every):
        found.append(
            Finding("backups", "warning", "none is scheduled", "set `backups: {every: 1d}` in archive.yaml")
        )
    elif not made or (late and now > made[0].at + 2 * settings.every):
        age = f"the last is {format_duration(now - made[0].at)} old" if made else "there is none yet"
        found.append(Finding("backups", "warning", age, "archops backup create"))
    for store, each in sorted(newest.items()):
        about = f'the one of {format_time(each.at, "minutes")} in "{store}"'
        if store not in down:
            failure = (await backups.checked(engine, each)).failure
            fine = Finding("backups", "ok", f"{about} matches its checksum")
            found.append(
                Finding("backups", "error", f"{about}: {failure}", "archops backup create")
                if failure
                else fine
            )
    return found


def _worker(tx: Tx, engine: Engine) -> Iterator[Finding]:
    e = t.event.c
    last = tx.value(select(e.at).where(t.NOTABLE, e.kind == "worker").order_by(e.id.desc()).limit(1))
    if worker_alive(tx, engine):
        yield Finding("worker", "ok", "one is alive")
    elif last and tx.now - last < DAY:
        yield Finding(
            "worker",
            "warning",
            f"none is alive; one ran {format_duration(tx.now - last)} ago",
            "archops worker",
        )
    else:
        message = "none is alive, so nothing is audited, repaired or backed up unasked"
        yield Finding("worker", "warning", message, "run `archops worker` as a service")


def _reporting(tx: Tx) -> Iterator[Finding]:
    archive = tx.config.archive
    errors = dict(tx.rows(select(o.contact.c.name, o.contact.c.error)))
    if not archive.alerts.active:
        yield Finding(
            "alerts", "warning", "nobody is told of trouble", "add a contact under `alerts` in archive.yaml"
        )
    for name, contact in archive.alerts.active.items():
        trouble = errors.get(name)
        try:
            if not contact.command:
                delivery.notifier(contact)
            elif not shutil.which(contact.command[0]):
                trouble = f"there is no program {contact.command[0]}"
        except delivery.Undelivered as error:
            trouble = str(error)
        if trouble:
            yield Finding(
                "alerts", "error", f'"{name}" cannot be told: {trouble}', f"archops alerts test {name}"
            )
        else:
            yield Finding("alerts", "ok", f'"{name}" is set up')
    if archive.metrics.enabled and (file := archive.metrics.file):
        try:
            extras.require("prometheus_client", "metrics")
            if not Path(file).parent.is_dir():
                raise Refused(f"there is no directory {Path(file).parent}")
            yield Finding("metrics", "ok", f"they go to {file}")
        except Refused as error:
            yield Finding("metrics", "error", str(error), "archops metrics")
