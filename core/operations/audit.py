"""Audit: read copies from their medium and record a verdict on each. It writes no data."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import ColumnElement, Select, case, select

from archops.config.units import counted
from archops.core import blocks, digests, segments, verdicts
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, by_id
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.estate import Estate
from archops.core.fleet.roll import Elsewhere
from archops.core.health import Verdict
from archops.core.jobs.batch import Batch, Item
from archops.core.jobs.operation import Operation, Read, Record
from archops.core.jobs.queue import Request
from archops.core.jobs.reach import Resting
from archops.core.jobs.run import OMITTED
from archops.core.results import AuditResult
from archops.core.scope import Scope, Selection
from archops.core.survey import survey
from archops.storage.errors import Unreachable

_c, _v = t.copy.c, t.version.c


async def request(
    engine: Engine,
    selection: Selection,
    *,
    all: bool = False,
    unknown: bool = False,
    time_limit: float | None = None,
    leave_manifests: bool = False,
) -> Request:
    """With `leave_manifests` it writes nothing to a store, even if its manifests are behind."""
    if time_limit is not None and time_limit <= 0:
        raise Refused("the time limit must be more than nothing.")
    params = {
        **selection.params,
        "all": all or bool(selection.paths),
        "unknown": unknown,
        "time_limit": time_limit,
        "leave_manifests": leave_manifests,
    }
    scope = await engine.read(lambda tx: Scope.of(tx, params))
    if scope.store_id and (view := (await engine.estate()).stores[scope.store_id]).gone:
        raise Refused(f'store "{view.name}" is {view.mode}, so it is not audited.')
    return Request("audit", f"audit {'all' if params['all'] else 'due'} copies{selection.words}", params)


def holdings(tx: Tx, scope: Scope) -> dict[int, Counter[int]]:
    """For each store in scope, how many copies it holds of each collection."""
    held: dict[int, Counter[int]] = {
        v.id: Counter() for v in tx.estate.present() if scope.store_id in (None, v.id)
    }
    for spread in scope.spreads(tx):
        for store_id in spread.marks.keys() & held.keys():
            held[store_id][spread.collection_id] += spread.members
    return {store_id: copies for store_id, copies in held.items() if copies}


def wanted(
    tx: Tx, scope: Scope, store_id: int, copies: Counter[int], everything: bool, on_tape: bool
) -> Select[Any, Any]:
    """The version id and size of the copies to read in one store."""
    query = select(_c.version_id, _v.size).join(t.version).where(*scope.versions())
    if everything:
        return query.where(_c.store_id == store_id, _c.collection_id.in_(list(copies)))
    ids = (
        segments.due_on_tape(tx, store_id, copies, nearly=True)
        if on_tape
        else segments.due(tx, store_id, copies)
    )
    return query.where(_c.id.in_(ids))


class Audit(Operation):
    result = AuditResult
    carried = ("ok", "corrupt", "missing")
    writes = reads_anywhere = changes_stores = False

    async def plan(self) -> None:
        scope = await self.engine.read(self.scope)
        for store_id, copies in (await self.engine.read(lambda tx: holdings(tx, scope))).items():
            await self.run.write(partial(self._queue, scope, store_id, copies))
            self.lanes.changed()

    def _queue(self, scope: Scope, store_id: int, copies: Counter[int], tx: Tx) -> None:
        """The most overdue first: by the time at which each copy's interval ends."""
        every = {c: tx.estate.collections[c].level.audit.every for c in copies}
        query = wanted(
            tx, scope, store_id, copies, "all" in self.params, store_id in self.run.reach.libraries
        )
        query = query.where(_c.audit_job.is_distinct_from(self.run.id))
        ends = (
            _c.verdict_at + case(every, value=_c.collection_id)
            if len(set(every.values())) > 1
            else _c.verdict_at
        )
        self.lanes.add_versions(tx, store_id, query.order_by(ends, _c.id))

    def reads_of(self, estate: Estate, store_id: int | None, version: Version) -> Sequence[Read]:
        return Read.of(version, [store_id or 0])

    def worth_a_mount(self, tx: Tx, store_id: int | None) -> ColumnElement[bool] | None:
        """A copy that is only nearly due is read if its volume is mounted anyway."""
        if "all" in self.params:
            return None
        overdue = segments.due_on_tape(tx, store_id or 0, tx.estate.collections)
        return t.item.c.version_id.in_(select(_c.version_id).where(_c.id.in_(overdue)))

    def load(self, tx: Tx, items: Sequence[Item]) -> dict[int, Version]:
        """Nothing yet: nearly all copies are as recorded, and `do` needs little to see that."""
        return {}

    async def do(self, batch: Batch) -> Record:
        store_id, batch.learnt = batch.store_id or 0, {}
        here = _c.store_id + 0 == store_id  # the sum keeps SQLite from walking the store's whole index
        routine, others = await verdicts.glance(
            batch, store_id, [item.version_id or 0 for item in batch.items]
        )
        versions = await self.engine.read(lambda tx: by_id(tx, list(others), here)) if others else {}
        first = [others[version.id] for version in versions.values()]
        findings = await verdicts.examine(batch, store_id, list(versions.values()), first=first)
        tried = [finding for finding in findings if not isinstance(finding.error, Resting)]

        def record(tx: Tx) -> None:
            fine = verdicts.confirm(tx, batch, routine)
            digests.learn(tx, batch.learnt or {})
            if batch.blocks:
                blocks.add(tx, batch.blocks)
                taken = f"took the block digests of {counted(len(batch.blocks), 'version')}"
                tx.event("digest", taken, store_id=store_id)
            for version, copy, verdict, _, reason, _ in verdicts.record(tx, batch, tried, audit=True):
                if verdict == Verdict.OK:
                    fine += 1
                elif not (copy.retiring and verdict == Verdict.MISSING):
                    word = verdict.value if verdict else "unchecked"
                    self.run.counts[word] += 1
                    self.run.problem(tx, version, store_id, word, reason, event=False)
            self.run.counts["ok"] += fine
            self.run.counts["remaining"] += len(findings) - len(tried)
            if fine:
                tx.event(
                    "checked", f"{fine:,} of {len(batch.items):,} copies read and matched", store_id=store_id
                )

        return record

    def give_up(
        self, tx: Tx, items: ColumnElement[bool], count: int, store_id: int | None, why: Exception
    ) -> None:
        if isinstance(why, Resting) or not isinstance(why, Unreachable):
            self.run.counts["remaining"] += count
            self.run.note(str(why))
            return
        self.list_items(tx, items, count, store_id, "unchecked", str(why))
        theirs = _c.store_id == store_id, _c.version_id.in_(select(t.item.c.version_id).where(items))
        tx.run(t.copy.update().where(*theirs).values(unchecked="unreachable", unchecked_at=tx.now))
        tx.event("unchecked", f"{count:,} copies could not be checked: {why}", "warning", store_id=store_id)

    async def finish(self) -> None:
        """Look at the stores that had nothing due as well: silence from one is not good news."""
        scope, estate = await self.engine.read(lambda tx: (self.scope(tx), tx.estate))
        held = await self.engine.read(lambda tx: holdings(tx, scope))
        for view in estate.present():
            if scope.store_id not in (None, view.id):
                continue
            if view.id in held and isinstance(why := await self.run.reach.check(view), Unreachable):
                await self.run.write(partial(self._out_of_reach, view.id, held[view.id].total(), why))
            if self.params.get("unknown"):
                left = await survey(self.run, view, estate.collections.get(scope.collection_id or 0))
                if left.unlisted:
                    self.run.note(f'store "{view.name}" was not fully listed: {left.unlisted}')
                    await self.run.write(lambda _: self.run.counts.update(unlisted=1))

    def _out_of_reach(self, store_id: int, copies: int, why: Unreachable, tx: Tx) -> None:
        if not isinstance(why, Resting | Elsewhere) and store_id in self.lanes.all:
            planned = tx.value(select(t.lane.c["items"]).where(t.lane.c.id == self.lanes.all[store_id].id))
            self.run.counts["unchecked"] += max(copies - planned, 0)
            self.run.counts[OMITTED] += max(copies - planned, 0)
