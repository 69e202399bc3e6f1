"""Repair: replication onto the place of a corrupt, missing or persistently unreadable copy."""

from sqlalchemy import func, select

from archops.core import shelving
from archops.core.catalogue import tables as t
from archops.core.catalogue.census import Spread
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.health import BAD, Health
from archops.core.jobs.batch import Batch
from archops.core.jobs.operation import Operation, Record
from archops.core.jobs.queue import Request
from archops.core.results import RepairResult
from archops.core.scope import Scope, Selection
from archops.core.transfer import Transfer


async def request(engine: Engine, selection: Selection) -> Request:
    await engine.read(lambda tx: Scope.of(tx, selection.params))
    return Request("repair", f"repair damaged copies{selection.words}", selection.params)


def wanted(tx: Tx, scope: Scope, automatic: bool) -> list[tuple[int, Spread]]:
    """The stores and spreads to repair, the most endangered first."""
    estate, found = tx.estate, []
    for spread in scope.spreads(tx):
        manual = estate.collections[spread.collection_id].level.repair == "manual"
        if automatic and (manual or estate.health(spread.collection_id, spread.marks) == Health.LOST):
            continue
        for store_id, mark in spread.marks.items():
            view = estate.stores[store_id]
            spared = automatic and (view.suspect or view.settings.read_only)
            if mark in BAD and scope.store_id in (None, store_id) and not view.gone and not spared:
                found.append((store_id, spread))
    return found


class Repair(Operation):
    """An attended repair reads the copies of lost files once more, in case one has come back."""

    result = RepairResult
    carried = ("repaired",)
    _found_more = _met_a_loss = False

    async def again(self) -> bool:
        """A copy that was to be the source may turn out bad. Failures would only be met a second time."""
        found, self._found_more = self._found_more, False
        return found and not (self.run.counts["failed"] or self.run.counts["blocked"] or self._met_a_loss)

    async def plan(self) -> None:
        def queue(tx: Tx) -> None:
            scope = self.scope(tx)
            for store_id, spread in wanted(tx, scope, self.run.automatic):
                self.queue_spread(tx, store_id, spread, scope)

        await self.run.write(queue)

    async def do(self, batch: Batch) -> Record:
        store_id = batch.store_id or 0
        await shelving.settle(batch, batch.versions)
        transfer = Transfer(batch, mend=True)
        landings = await transfer.send(
            {v: [store_id] for v in batch.versions if v.marks.get(store_id) in BAD}
        )

        def record(tx: Tx) -> None:
            transfer.record(tx)
            for landing in landings:
                if (word := "repaired" if landing.done else transfer.report(tx, landing)) != "lost":
                    self.run.counts[word] += 1
                self._met_a_loss |= word == "lost"
            self._found_more |= any(
                finding.verdict not in (None, finding.copy.verdict)
                for finding in transfer.copies.findings.values()
            )

        return record

    async def finish(self) -> None:
        def tally(tx: Tx) -> None:
            scope, v = self.scope(tx), t.version.c
            lost = [
                s.id for s in scope.spreads(tx) if tx.estate.health(s.collection_id, s.marks) == Health.LOST
            ]
            files = select(func.count(v.file_id.distinct())).where(v.spread_id.in_(lost), *scope.versions())
            self.run.counts["lost"] = tx.value(files)
            for view in tx.estate.present():
                if view.suspect and view.id in self.lanes.all:
                    self.run.note(
                        f'store "{view.name}" is suspect, so its copies do not count yet. '
                        f"Once you know the cause: archops store clear {view.name}"
                    )

        await self.run.write(tally)
