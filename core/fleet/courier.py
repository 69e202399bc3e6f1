"""Carries the ids of work to the workers that serve a queue. All that archops asks of procrastinate is here.

An id may arrive twice, or late: whoever gets one asks the catalogue whether the work is still to be had.
"""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import anyio
import procrastinate
import psycopg
from procrastinate.exceptions import AlreadyEnqueued, ConnectorException
from procrastinate.manager import JobManager

from archops.core.catalogue.postgres import conninfo
from archops.core.errors import CatalogueLost

log = logging.getLogger("archops.worker")

Receiver = Callable[[int], Awaitable[None]]
REAPER = "reaper"
"""The queue of the periodic task that hands on what lost workers had taken."""
_POLL = 1.0


@asynccontextmanager
async def _explained() -> AsyncIterator[None]:
    try:
        yield
    except (ConnectorException, psycopg.Error) as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise CatalogueLost(f"the workers' queues cannot be used: {cause}.") from None


def _worth_telling(record: logging.LogRecord) -> bool:
    """A worker that stalled cannot sign for a delivery that went to another, and procrastinate's task dies of that."""
    return not (record.exc_info and isinstance(record.exc_info[1], ConnectorException))


class _Listening(JobManager):
    async def listen_for_jobs(self, *, on_notification: Any, queues: Any = None) -> None:
        """To all queues, since a worker's own change while it listens."""
        await super().listen_for_jobs(on_notification=on_notification)


class Courier:
    """`lease` is the silence after which a worker's deliveries go to another."""

    def __init__(self, url: str, lease: float) -> None:
        for noisy in ("procrastinate", "psycopg", "psycopg.pool"):  # an outage is told once, by `serve`
            logging.getLogger(noisy).setLevel(logging.CRITICAL)
        logging.getLogger("asyncio").addFilter(_worth_telling)
        self._lease, self._opening = lease, anyio.Lock()
        self._receivers: dict[str, Receiver] = {}
        self._app = procrastinate.App(
            connector=procrastinate.PsycopgConnector(
                conninfo=conninfo(url), min_size=1, max_size=3, timeout=10, reconnect_timeout=5
            )
        )
        self._app.job_manager = _Listening(self._app.connector)
        self._app.task(name="deliver")(self._deliver)
        reaper = self._app.task(name="reap", queue=REAPER, queueing_lock=REAPER)(self._reap)
        self._app.periodic(cron="* * * * * */15")(reaper)

    async def _deliver(self, kind: str, number: int) -> None:
        await self._receivers[kind](number)

    async def _reap(self, timestamp: int) -> None:
        manager = self._app.job_manager
        for job in await manager.get_stalled_jobs(seconds_since_heartbeat=self._lease):
            try:
                await manager.retry_job(job)
            except procrastinate.exceptions.UniqueViolation:  # its sender has sent it again
                await manager.finish_job(job, procrastinate.jobs.Status.FAILED, delete_job=True)

    async def _open(self) -> None:
        async with self._opening:
            try:
                await self._app.open_async()
            except BaseException:
                await self.close()
                raise

    async def send(self, queue: str, kind: str, number: int, priority: int = 0) -> None:
        task = self._app.configure_task(
            "deliver", queue=queue, priority=priority, queueing_lock=f"{queue} {kind} {number}"
        )
        with suppress(AlreadyEnqueued):
            async with _explained():
                await self._open()
                await task.defer_async(kind=kind, number=number)

    async def serve(self, queues: list[str], kind: str, receiver: Receiver, at_once: int) -> None:
        """Until it is cancelled, through any outage. The caller may change `queues` meanwhile."""
        self._receivers[kind], told = receiver, False
        while True:
            began = anyio.current_time()
            try:
                async with _explained():
                    await self._open()
                    await self._app.run_worker_async(
                        queues=queues, concurrency=at_once, delete_jobs="always", install_signal_handlers=False,
                        fetch_job_polling_interval=_POLL, shutdown_graceful_timeout=0, abort_job_polling_interval=3600,
                        update_heartbeat_interval=self._lease / 4, stalled_worker_timeout=self._lease,
                    )  # fmt: skip
            except CatalogueLost as error:
                if not told or anyio.current_time() > began + 60:
                    log.warning("%s", error)
                told = True
            await anyio.sleep(_POLL)

    async def close(self) -> None:
        with anyio.CancelScope(shield=True):
            await self._app.close_async()
