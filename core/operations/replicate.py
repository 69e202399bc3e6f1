"""Replicate: make the copies that levels ask for."""

from collections.abc import Collection, Sequence

from sqlalchemy import select

from archops.core import health, shelving
from archops.core.catalogue import tables as t
from archops.core.catalogue.census import Spread
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.estate import Estate
from archops.core.health import BAD, Health, Mark, Marks
from archops.core.jobs.batch import Batch
from archops.core.jobs.operation import Operation, Record
from archops.core.jobs.queue import ENDED, Request, State
from archops.core.placement import Placement
from archops.core.results import ReplicateResult
from archops.core.scope import Scope, Selection
from archops.core.transfer import Transfer

_FOR_REPAIR = (Mark.CORRUPT, Mark.UNREADABLE)


async def request(engine: Engine, selection: Selection, *, to: str | None = None) -> Request:
    await engine.read(lambda tx: Scope.of(tx, selection.params))
    if to is not None and (refuses := (await engine.estate()).store(to).refuses):
        raise Refused(f'store "{to}" {refuses}, so it takes no new copies.')
    title = f"replicate files{selection.words}" + (f" to {to}" if to else "")
    return Request("replicate", title, {**selection.params, "to": to})


def repairable(tx: Tx) -> set[int]:
    """The stores whose bad copies the worker expects to make good, so that it makes none elsewhere."""
    j = t.job.c
    last = (
        select(j.params, j.state)
        .where(j.kind == "repair", j.state.in_(ENDED))
        .order_by(j.id.desc())
        .limit(100)
    )
    outcome = {row.params.get("store"): row.state for row in reversed(tx.rows(last))}
    usable = (v for v in tx.estate.present() if v.counts and not v.settings.read_only and not v.unreachable)
    return {view.id for view in usable if outcome.get(view.name) != State.FAILED}


def _awaiting(marks: Marks, hopeful: Collection[int]) -> list[int]:
    return [store for store, mark in marks.items() if mark in BAD and store in hopeful]


def wanted(tx: Tx, scope: Scope, automatic: bool) -> list[Spread]:
    """The spreads that fall short of their level; for the worker, those that it can do something about."""
    estate, hopeful, found = tx.estate, repairable(tx), []
    anywhere = Placement(estate, {view.id: float("inf") for view in estate.present() if view.configured})
    for spread in scope.spreads(tx):
        state = estate.health(spread.collection_id, spread.marks)
        if automatic and state == Health.AT_RISK:
            held = [*estate.good(spread.marks), *_awaiting(spread.marks, hopeful)]
            occupied = [store for store, mark in spread.marks.items() if mark in _FOR_REPAIR]
            if anywhere.choose(spread.collection_id, 0, held, avoid=occupied):
                found.append(spread)
        elif not automatic and state != Health.HEALTHY:
            found.append(spread)
    return found


def why_short(
    batch: Batch, version: Version, good: Sequence[int], among: Collection[int] | None = None
) -> str:
    """Why a version could not be brought up to its level."""
    level = batch.estate.collections[version.collection_id].level
    reasons = []
    for view in batch.estate.present():
        if view.id in good or not level.allows(view.name) or (among is not None and view.id not in among):
            continue
        if version.marks.get(view.id) in _FOR_REPAIR:
            reasons.append(f"its copy in {batch.name(view.id)} awaits `archops repair`")
        elif not batch.estate.helps(version.collection_id, good, view.id):
            reasons.append(f"{batch.name(view.id)} shares a failure domain with a copy")
        else:
            reasons.append(batch.obstacle(view.id))
    cause = "; ".join(reasons) or "there is no other store; add one with `archops store add`"
    return f"it has {len(good)} of the level's {health.demand(level)}: {cause}"


class Replicate(Operation):
    result = ReplicateResult
    carried = ("copied",)

    async def plan(self) -> None:
        def queue(tx: Tx) -> None:
            scope = self.scope(tx)
            for spread in wanted(tx, scope, self.run.automatic):
                self.queue_spread(tx, None, spread, scope)

        await self.run.write(queue)

    def wants(
        self, estate: Estate, store_id: int | None, collection_id: int, marks: Marks
    ) -> Sequence[Sequence[int]]:
        good = estate.good(marks)
        helpful = estate.helpful(collection_id, good)
        return [good, [s for s in helpful if self.params.get("to") in (None, estate.stores[s].name)]]

    async def do(self, batch: Batch) -> Record:
        estate = batch.estate
        among = [estate.store(self.params["to"]).id] if "to" in self.params else None
        placement = await batch.placement(among)
        await shelving.settle(batch, batch.versions)
        transfer = Transfer(batch)
        hopeful = await self.engine.read(repairable) if self.run.automatic else ()

        def counted(version: Version, good: Sequence[int]) -> list[int]:
            return [*good, *_awaiting(version.marks, hopeful)]

        def choose(version: Version, good: Sequence[int], tried: Collection[int]) -> list[int]:
            occupied = [store for store, mark in version.marks.items() if mark in _FOR_REPAIR]
            return placement.choose(
                version.collection_id, version.size, counted(version, good),
                avoid=[*tried, *occupied], prefer=version.copies,
            )  # fmt: skip

        await transfer.fill(batch.versions, choose)

        def record(tx: Tx) -> None:
            transfer.record(tx)
            for version in batch.versions:
                landings, good = transfer.landings[version], transfer.good(version)
                self.run.counts["copied"] += sum(landing.done for landing in landings)
                short = estate.shortfall(version.collection_id, counted(version, good))
                failures = [landing for landing in landings if not landing.done]
                for landing in failures:
                    transfer.report(tx, landing)
                if short and not failures:
                    self.run.problem(
                        tx, version, None, "failed", why_short(batch, version, good, among), event=False
                    )
                self.run.counts["failed"] += short

        return record
