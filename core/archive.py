"""The public face of the engine. docs/python.md shows it in use."""

import os
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Self, TypeVar

from archops.core import creation, decisions, events, migration_plan, status, stores
from archops.core.engine import Engine
from archops.core.estate import Mode
from archops.core.events import EventFilter
from archops.core.jobs import dispatch, queue, report
from archops.core.operations import adopt, audit, ingest, migrate, repair, replicate, restore
from archops.core.results import (
    AuditResult,
    Event,
    IngestResult,
    Job,
    JobResult,
    MigrateResult,
    MigrationPlan,
    RepairResult,
    ReplicateResult,
    RestoreResult,
    Status,
)
from archops.core.scope import Selection
from archops.core.surroundings import Surroundings

R = TypeVar("R", bound=JobResult)
Where = str | os.PathLike[str]
Progress = Callable[[Job], None]


class Archive:
    """An open archive. Get one from `create` or `open`, in an `async with`.

    A job's method does the work in this process and returns when it has ended. Damage and
    failures of single files are in its result, not raised. Cancelling it pauses the job, and
    the same call resumes it. `bwlimit` is in bytes a second, and `progress` is called a few
    times a second. Any method may raise `Refused`, having changed nothing, or `ArchopsError`.
    """

    def __init__(self, opened: Engine) -> None:
        self._engine = opened

    @classmethod
    @asynccontextmanager
    async def create(cls, directory: Where, *, copies: int = 2) -> AsyncIterator[Self]:
        """Make a new archive whose default level asks for `copies`, and open it."""
        await creation.create(Path(os.path.abspath(directory)), copies, None, Surroundings())
        async with cls.open(directory) as archive:
            yield archive

    @classmethod
    @asynccontextmanager
    async def open(cls, directory: Where, *, read_only: bool = False) -> AsyncIterator[Self]:
        async with Engine.open(Path(directory), read_only=read_only) as opened:
            yield cls(opened)

    async def _current(self) -> Engine:
        await self._engine.refresh()
        return self._engine

    async def _run(
        self, shape: type[R], request: queue.Request, bwlimit: int | None, progress: Progress | None
    ) -> R:
        result = await dispatch.run(self._engine, request, bwlimit, progress)
        assert isinstance(result, shape)
        return result

    async def add_store(
        self,
        name: str,
        location: Where,
        *,
        site: str | None = None,
        settings: Mapping[str, str] | None = None,
    ) -> list[str]:
        """Mark and configure a store; `settings` are as for `--set`. Give any warnings."""
        return await stores.add(self._engine, name, os.fspath(location), site, settings or {})

    async def test_store(self, name: str) -> dict[str, str]:
        """Run the contract's checks on a store. Give those that failed, each with its reason."""
        checks = await stores.test(await self._current(), name)
        return {check.name: check.reason for check in checks if check.outcome == "failed"}

    async def retire_store(self, name: str) -> None:
        """Take a store that holds no copies out of use."""
        await self._engine.write(lambda tx: decisions.set_mode(tx, name, Mode.RETIRED))

    async def ingest(
        self, directory: Where, collection: str, *, level: str | None = None, checksum: bool = False,
        manifest: Where | None = None, bag: str | None = None,
        bwlimit: int | None = None, progress: Progress | None = None,
    ) -> IngestResult:  # fmt: skip
        """Copy a directory's contents in. With `checksum`, read even the files that look unchanged.

        A file that does not match `manifest` is left out. `bag` is as for `ingest --bag`.
        """
        request = await ingest.request(
            await self._current(),
            directory,
            collection,
            level=level,
            checksum=checksum,
            manifest=manifest,
            bag=bag,
        )
        return await self._run(IngestResult, request, bwlimit, progress)

    async def adopt(
        self, collection: str, store: str, *, level: str | None = None, manifest: Where | None = None,
        bwlimit: int | None = None, progress: Progress | None = None,
    ) -> IngestResult:  # fmt: skip
        """Catalogue the folder of that name in a store, moving nothing."""
        request = await adopt.request(
            await self._current(), collection, store, level=level, manifest=manifest
        )
        return await self._run(IngestResult, request, bwlimit, progress)

    async def audit(
        self, *, all: bool = False, store: str | None = None, collection: str | None = None, unknown: bool = False,
        time_limit: float | None = None, bwlimit: int | None = None, progress: Progress | None = None,
    ) -> AuditResult:  # fmt: skip
        """Check the copies that are due, or `all`. With `unknown`, list uncatalogued files too."""
        selection = Selection(store, collection)
        request = await audit.request(
            await self._current(), selection, all=all, unknown=unknown, time_limit=time_limit
        )
        return await self._run(AuditResult, request, bwlimit, progress)

    async def repair(
        self, *, store: str | None = None, collection: str | None = None,
        bwlimit: int | None = None, progress: Progress | None = None,
    ) -> RepairResult:  # fmt: skip
        """Replace the copies known to be bad. What they held stays in quarantine."""
        request = await repair.request(await self._current(), Selection(store, collection))
        return await self._run(RepairResult, request, bwlimit, progress)

    async def replicate(
        self, *, to: str | None = None, collection: str | None = None,
        bwlimit: int | None = None, progress: Progress | None = None,
    ) -> ReplicateResult:  # fmt: skip
        """Make the copies that levels ask for."""
        request = await replicate.request(await self._current(), Selection(None, collection), to=to)
        return await self._run(ReplicateResult, request, bwlimit, progress)

    async def plan_migration(
        self, source: str, target: str, *, collection: str | None = None, keep_source: bool = False
    ) -> MigrationPlan:
        """What `migrate` would do. It changes nothing."""
        return await migration_plan.plan(await self._current(), source, target, collection, keep_source)

    async def migrate(
        self, source: str, target: str, *, collection: str | None = None, keep_source: bool = False,
        bwlimit: int | None = None, progress: Progress | None = None,
    ) -> MigrateResult:  # fmt: skip
        """Move a store's copies to another. It deletes, with proof, and does not ask."""
        opened = await self._current()
        request = await migrate.request(
            opened, source, target, collection=collection, keep_source=keep_source
        )
        return await self._run(MigrateResult, request, bwlimit, progress)

    async def restore(
        self, collection: str, destination: Where, *, paths: Sequence[str | bytes] = (), as_of: float | None = None,
        bwlimit: int | None = None, progress: Progress | None = None,
    ) -> RestoreResult:  # fmt: skip
        """Write a collection, or some `paths` of it, into a directory. `as_of` is a Unix time."""
        selection = Selection(None, collection, paths)
        request = await restore.request(await self._current(), selection, destination, as_of=as_of)
        return await self._run(RestoreResult, request, bwlimit, progress)

    async def status(self) -> Status:
        """Probe the stores, and add up the files' health."""
        return await status.status(await self._current())

    async def log(
        self, *, job: int | None = None, limit: int = 100, before: int | None = None
    ) -> list[Event]:
        """Events, newest first. For the next page, pass the last one's id as `before`."""
        return await self._engine.read(lambda tx: events.page(tx, EventFilter(job=job), limit, before=before))

    async def jobs(self, *, ended: int = 20) -> list[Job]:
        """All unfinished jobs, then the last `ended` others."""
        return await self._engine.read(lambda tx: report.recent(tx, self._engine.presence.alive, ended))

    async def pause(self, job: int) -> Job:
        return await dispatch.steer(self._engine, queue.pause, job)

    async def resume(self, job: int) -> Job:
        """Hand a paused job to a worker, starting one if none is alive."""
        return await dispatch.steer(self._engine, queue.resume, job)

    async def cancel(self, job: int) -> Job:
        return await dispatch.steer(self._engine, queue.cancel, job)

    async def wait(self, job: int, *, progress: Progress | None = None) -> JobResult:
        """Wait until a job ends or is paused."""
        return await dispatch.wait(self._engine, job, progress)
