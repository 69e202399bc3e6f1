"""Repair: replication onto the place of a corrupt, missing or persistently unreadable copy."""

from collections import defaultdict

from sqlalchemy import func, select

from archops.core import damage, shelving
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.census import Spread
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.health import BAD, Health, Mark
from archops.core.jobs.batch import Batch
from archops.core.jobs.operation import Operation, Record
from archops.core.jobs.queue import Request
from archops.core.results import RepairResult
from archops.core.salvage import Salvage
from archops.core.scope import Scope, Selection
from archops.core.transfer import Transfer

_FOUND_MORE, _MET_A_LOSS = "found more", "met a loss"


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
        found += [(store_id, spread) for store_id in _places(tx, scope, spread, automatic)]
    return found


def _places(tx: Tx, scope: Scope, spread: Spread, automatic: bool) -> list[int]:
    found = []
    for store_id, mark in spread.marks.items():
        view = tx.estate.stores[store_id]
        spared = automatic and (view.suspect or view.settings.read_only)
        if mark in BAD and scope.store_id in (None, store_id) and not view.gone and not spared:
            found.append(store_id)
    return found


def rebuildable(tx: Tx, scope: Scope) -> dict[int, list[int]]:
    """By store, the lost versions that are worth the worker's try: each block was last seen sound somewhere.

    Each is listed for one store only. Its other copies are then repaired as usual.
    """
    estate, found = tx.estate, defaultdict[int, list[int]](list)
    for spread in scope.spreads(tx):
        corrupt = [
            s for s, mark in spread.marks.items() if mark == Mark.CORRUPT and not estate.stores[s].gone
        ]
        manual = estate.collections[spread.collection_id].level.repair == "manual"
        if (
            len(corrupt) > 1
            and not manual
            and estate.health(spread.collection_id, spread.marks) == Health.LOST
        ):
            usable = [s for s in _places(tx, Scope(), spread, True) if not estate.stores[s].unreachable]
            if usable and scope.store_id in (None, usable[0]):
                mine = t.version.c.spread_id == spread.id, *scope.versions()
                found[usable[0]] += damage.survivors(tx, corrupt, *mine)
    return {store_id: ids for store_id, ids in found.items() if ids}


class Repair(Operation):
    """An attended repair reads the copies of lost files once more, in case one has come back.

    Where no copy is good, a version with block digests is put together from what is left of them all.
    """

    result = RepairResult
    carried = ("repaired",)
    repairs = True

    async def again(self) -> bool:
        """A copy that was to be the source may turn out bad. Failures would only be met a second time."""
        found, counts = _FOUND_MORE in self.run.flags, self.run.counts
        self.run.flags.discard(_FOUND_MORE)
        return found and not (counts["failed"] or counts["blocked"] or _MET_A_LOSS in self.run.flags)

    async def plan(self) -> None:
        def queue(tx: Tx) -> None:
            scope = self.scope(tx)
            for store_id, ids in rebuildable(tx, scope).items() if self.run.automatic else ():
                v = t.version.c
                self.lanes.add_versions(tx, store_id, select(v.id, v.size).where(among(v.id, ids)))
            for store_id, spread in wanted(tx, scope, self.run.automatic):
                self.queue_spread(tx, store_id, spread, scope)

        await self.run.write(queue)

    async def do(self, batch: Batch) -> Record:
        store_id = batch.store_id or 0
        await shelving.settle(batch, batch.versions)
        transfer = Transfer(batch, mend=True, copies=(salvage := Salvage(batch)))
        landings = await transfer.send(
            {v: [store_id] for v in batch.versions if v.marks.get(store_id) in BAD}
        )

        def record(tx: Tx) -> None:
            salvage.record(tx)
            transfer.record(tx)
            for landing in landings:
                if (word := "repaired" if landing.done else transfer.report(tx, landing)) != "lost":
                    self.run.counts[word] += 1
                else:
                    self.run.flags.add(_MET_A_LOSS)
            if any(
                each.verdict not in (None, each.copy.verdict) for each in transfer.copies.findings.values()
            ):
                self.run.flags.add(_FOUND_MORE)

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
