"""What a worker does besides jobs: manifests, backups, alerts, metrics, chunks. None costs anything until it is due."""

import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial

from anyio.abc import TaskGroup

from archops.core import chunks, metrics
from archops.core.alerts import sending
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError
from archops.core.estate import StoreView
from archops.core.jobs import queue
from archops.core.recovery import backlog, backups, upkeep
from archops.storage.layout import CHUNKED

log = logging.getLogger("archops.worker")

Chore = tuple[str, Callable[[], Awaitable[str | None]]]
"""A name, and the work, which says what went wrong."""


async def report(engine: Engine) -> list[str]:
    """For a process that is about to end: send the alerts and write the metrics, if any are configured.

    Give what went wrong.
    """
    outcomes = await sending.send_all(engine)
    failures = [f'the alerts for "{each.contact}" wait: {each.failure}' for each in outcomes if each.failure]
    if (settings := engine.config.archive.metrics).enabled and settings.file:
        try:
            await metrics.write(engine, settings.file, {})
        except ArchopsError as error:
            failures.append(str(error))
    return failures


class Chores:
    """Each runs in a task of its own, so that a store or a contact that hangs delays no other.

    Only those of the stores that it `tends`; with `reports_only`, nothing that touches a store.
    """

    def __init__(
        self, engine: Engine, tends: Callable[[StoreView], bool], reports_only: bool, wake: Callable[[], None]
    ) -> None:
        self._engine, self._tends, self._reports_only, self._wake = engine, tends, reports_only, wake
        self.running: set[str] = set()
        self.failed: dict[str, float] = {}
        """The pause that each is given after its last failure."""
        self._not_before: dict[str, float] = {}

    @property
    def reporting(self) -> bool:
        archive = self._engine.config.archive
        return bool(archive.alerts.active or (archive.metrics.enabled and archive.metrics.file))

    def due(self, tx: Tx) -> list[Chore]:
        found = [*self._reports(tx), *(() if self._reports_only else self._upkeep(tx))]
        return [
            each
            for each in found
            if each[0] not in self.running and self._not_before.get(each[0], 0) <= tx.now
        ]

    def _reports(self, tx: Tx) -> Iterator[Chore]:
        for name in tx.config.archive.alerts.active:
            if sending.is_due(tx, name, at_once=False):
                yield f"alerts for {name}", partial(self._alert, name)
        if (settings := tx.config.archive.metrics).enabled and settings.file:
            yield "metrics", partial(self._metrics, settings.file, settings.every)

    def _upkeep(self, tx: Tx) -> Iterator[Chore]:
        mine = [view.id for view in tx.estate.present() if self._tends(view)]
        if stores := [store_id for store_id in backups.due(tx) if store_id in mine]:
            yield "backup", partial(self._back_up, stores)
        alive = self._engine.presence.alive
        writing = any(
            job.kind != "audit" and not queue.free(job, tx.now, alive) for job in queue.unfinished(tx)
        )
        for store_id, standing in () if writing else backlog.standings(tx).items():
            if store_id in mine and not standing.obstacle and standing.view.settings.open_at(tx.now):
                check = upkeep.check_due(tx, standing)
                if check or standing.wanting or upkeep.lists_late(standing, tx.now):
                    yield f"manifests of {standing.view.name}", partial(self._manifests, store_id, check)
        for view in () if writing else tx.estate.present():
            spared = view.closed or view.unreachable or view.suspect or view.settings.read_only
            if (
                view.settings.type == CHUNKED
                and view.id in mine
                and not spared
                and view.settings.open_at(tx.now)
            ):
                yield (name := f"unused chunks of {view.name}"), partial(self._collect, name, view)

    async def _alert(self, name: str) -> None:
        if failure := (await sending.send_to(self._engine, name, at_once=False)).failure:
            log.warning("alerts for %s: %s", name, failure)  # the catalogue knows when to try again

    async def _metrics(self, file: str, every: float) -> None:
        self._not_before["metrics"] = (
            self._engine.clock.now() + every * 0.9
        )  # or a look just too early skips one
        await metrics.write(self._engine, file, {})

    async def _back_up(self, stores: Sequence[int]) -> str | None:
        made = await backups.create(self._engine, stores)
        return next((f'"{each.store}": {each.failure}' for each in made if each.failure), None)

    async def _manifests(self, store_id: int, check: bool) -> str | None:
        return (await upkeep.update(self._engine, store_id, check=check, lists=False)).failure

    async def _collect(self, name: str, view: StoreView) -> None:
        await chunks.collect_if_due(self._engine, view)
        self._not_before[name] = self._engine.clock.now() + chunks.EVERY / 7

    def start(self, group: TaskGroup, chores: Sequence[Chore]) -> None:
        for name, work in chores:
            self.running.add(name)
            group.start_soon(self._do, name, work)

    async def _do(self, name: str, work: Callable[[], Awaitable[str | None]]) -> None:
        try:
            failure = await work()
        except Exception as error:
            failure = str(error) if isinstance(error, ArchopsError) else f"internal error: {error!r}"
        if failure:
            log.warning("%s: %s", name, failure)
            settings = self._engine.config.archive.worker
            self.failed[name] = min(
                2 * self.failed.get(name, 0) or settings.retry_after, settings.retry_at_most_every
            )
            self._not_before[name] = self._engine.clock.now() + self.failed[name]
        else:
            self.failed.pop(name, None)
        self.running.discard(name)
        self._wake()
