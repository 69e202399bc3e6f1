"""The ways to get a job done: run it here, leave it to a worker, or wait for whoever has it."""

from collections.abc import Callable
from contextlib import suppress

from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, CatalogueLost
from archops.core.fleet import roll
from archops.core.fleet.hosts import host_of
from archops.core.jobs import queue, report
from archops.core.jobs.queue import Request, State
from archops.core.jobs.runner import run_job
from archops.core.results import Job, JobResult
from archops.core.tasks import task_group

Progress = Callable[[Job], None]
_AT_REST = (State.PAUSED, State.HOLDING, *queue.ENDED)


async def job(engine: Engine, job_id: int) -> Job:
    while True:
        with suppress(CatalogueLost):
            return await engine.read(lambda tx: report.view(tx, job_id, engine.presence.alive))


async def result(engine: Engine, job_id: int) -> JobResult:
    return await engine.read(lambda tx: report.result(tx, job_id, engine.presence.alive))


async def run(
    engine: Engine, request: Request, bwlimit: int | None = None, progress: Progress | None = None
) -> JobResult:
    """Do the work in this process. If a live process is doing the same, wait for that first."""
    filed: list[int] = []

    def find(tx: Tx) -> int:
        if not filed:
            filed.append(queue.submit(tx, request, engine.presence.alive, bwlimit))
        return filed[0]

    async def watch(show: Progress) -> None:
        while True:
            await engine.clock.sleep(engine.pace.pulse / 4)
            if filed:
                show(await job(engine, filed[0]))

    async with task_group() as group:
        if progress:
            group.start_soon(watch, progress)
        while True:
            try:
                await run_job(engine, find, by_worker=False)
            except CatalogueLost:
                if not filed:
                    raise
            if (now := await job(engine, filed[0])).state in _AT_REST:
                break
            await engine.clock.sleep(engine.pace.pulse)
        group.cancel_scope.cancel()
    if progress:
        progress(now)
    return await result(engine, now.id)


def worker_alive(tx: Tx, engine: Engine) -> bool:
    """Whether a worker that takes any job is running; where hosts share the catalogue, any worker."""
    return any(tx.host or not row.stores for row in roll.present(tx, engine.presence.alive))


def worker_wanted(tx: Tx, engine: Engine) -> bool:
    """Whether one that is started here on demand could have work that no other does."""
    workers = roll.present(tx, engine.presence.alive)
    if any(not row.stores and host_of(row.holder) == (tx.host or "") for row in workers):
        return False
    return not (tx.host and workers) or bool(roll.unserved(tx, engine.presence.alive))


async def ensure_worker(engine: Engine) -> None:
    engine.must_be_writable()
    if await engine.read(lambda tx: worker_wanted(tx, engine)):
        try:
            engine.around.launch_worker(engine.directory)
        except OSError as error:
            raise ArchopsError(
                f"the job is queued, but no worker could be started: {error.strerror}.\nRun: archops worker"
            ) from None


async def detach(engine: Engine, request: Request, bwlimit: int | None = None) -> int:
    """Queue the work, see that a worker is alive, and give the job's id."""
    job_id = await engine.write(lambda tx: queue.submit(tx, request, engine.presence.alive, bwlimit))
    await ensure_worker(engine)
    return job_id


async def steer(engine: Engine, action: Callable[[Tx, int], None], job_id: int) -> Job:
    """Apply one of `queue`'s orders, and see that a worker is alive if the job is then due."""
    await engine.write(lambda tx: action(tx, job_id))
    if (now := await job(engine, job_id)).state in (State.QUEUED, "interrupted"):
        await ensure_worker(engine)
    return now


async def wait(engine: Engine, job_id: int, progress: Progress | None = None) -> JobResult:
    """Wait until the job ends, is paused or holds. Start a worker if nothing would run it."""
    patience = 0
    while (now := await job(engine, job_id)).state not in _AT_REST:
        if progress:
            progress(now)
        patience = patience + 1 if now.state != State.RUNNING else 0
        if patience % 40 == 12 and not engine.read_only:  # a worker that is starting needs a moment
            if not queue.unasked(now):
                with suppress(CatalogueLost):
                    await ensure_worker(engine)
            elif not await engine.read(lambda tx: worker_alive(tx, engine)):
                break
        await engine.clock.sleep(engine.pace.pulse / 4)
    if progress:
        progress(now)
    return await result(engine, job_id)
