"""One holder's turn at one job. All that it writes is fenced by its lease."""

from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

from sqlalchemy import select

from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.engine import Engine
from archops.core.jobs import queue
from archops.core.jobs.reach import Reach
from archops.storage.names import printable
from archops.storage.wrappers import Throttle

T = TypeVar("T")

OMITTED = "problems_omitted"
"""Counts the problems that have no row, because a whole store was out of reach."""
_SEVERITY = {"corrupt": "error", "missing": "error", "lost": "error", "failed": "error"}


class Run:
    def __init__(self, engine: Engine, row: Any, *, by_worker: bool) -> None:
        self.engine, self.by_worker = engine, by_worker
        self.id: int = row.id
        self.kind: str = row.kind
        self.holder: str = row.holder
        self.actor: str = row.actor
        self.title: str = row.title
        self.automatic: bool = row.automatic
        self.attempts: int = row.attempts
        self.params: dict[str, Any] = row.params
        self.details: dict[str, Any] = dict(row.details)
        self.counts: Counter[str] = Counter(row.counts)
        """Change these only inside `write`, so that they commit with what they count."""
        self.bwlimit: int | None = row.bwlimit
        self.concurrency: int | None = row.concurrency
        self.outranked = False
        self.throttle = Throttle(engine.clock, lambda: self.bwlimit, engine.pace.pulse)
        self.reach = Reach(engine, automatic=row.automatic, windows=by_worker)
        self.reach.steps.update(row.steps)
        self._steps_written = self.reach.steps.copy()
        self.flags: set[str] = set()
        """What its batches have to tell the operation's end, wherever they ran."""
        self.stalled: set[str] = set()
        """The holders that keep it from some names."""
        self.swept: set[int] = set()
        """The stores in which it has cleared away the partial writes of dead holders."""
        self._problems: list[dict[str, Any]] = []

    async def write(self, work: Callable[[Tx], T], *, last: bool = False) -> T:
        """Run a transaction that commits only while this run holds the job; the `last` lets it go."""

        def fenced(tx: Tx) -> T:
            written = self._steps_written
            if self.engine.catalogue.shared:  # other processes add to both
                j = t.job.c
                self.counts, written = map(Counter, tx.row(select(j.counts, j.steps).where(j.id == self.id)))
            before, self._problems = self.counts.copy(), []
            try:
                result = work(tx)
                tx.insert(t.problem, self._problems)
                steps = self.reach.steps.copy()
                total = {
                    name: written[name] + steps[name] - self._steps_written[name]
                    for name in {**written, **steps}
                }
                self._fence(tx, {"counts": dict(self.counts), "steps": total})
                if last:
                    tx.set(t.job, self.id, holder=None)
            except BaseException:
                self.counts = before
                raise
            self._steps_written = steps
            return result

        return await self.engine.write(fenced, self.actor, self.id)

    def lease_until(self) -> float:
        """From the end of a transaction, which may itself take longer than a lease."""
        return self.engine.clock.now() + self.engine.pace.lease

    def _fence(self, tx: Tx, totals: dict[str, Any]) -> None:
        queue.fence(tx, self.id, self.holder, lease_until=self.lease_until(), details=self.details, **totals)

    def note(self, message: str) -> None:
        """Add a remark to the job's result."""
        if message not in (notes := self.details.get("notes", [])):
            self.details["notes"] = [*notes, message]

    def problem(
        self,
        tx: Tx,
        about: Version | tuple[int | None, bytes],
        store_id: int | None,
        verdict: str,
        reason: str,
        *,
        event: bool = True,
    ) -> None:
        """List a version, or a collection's path, among what the job could not leave in order."""
        collection_id, path = (about.collection_id, about.path) if isinstance(about, Version) else about
        reason = printable(reason)
        self._problems.append(
            {
                "job_id": self.id,
                "collection_id": collection_id,
                "path": path,
                "store_id": store_id,
                "verdict": verdict,
                "reason": reason,
            }
        )
        if event:
            tx.event(
                verdict, reason, _SEVERITY.get(verdict, "warning"), store_id=store_id, path=path,
                collection_id=collection_id, file_id=(about.file_id or None) if isinstance(about, Version) else None,
            )  # fmt: skip
