"""Trim: delete the copies that a level no longer asks for, after reading as many others as it does."""

from collections.abc import Sequence

from archops.core import shelving
from archops.core.catalogue.census import Spread
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.engine import Engine
from archops.core.estate import Estate
from archops.core.health import Mark, Marks
from archops.core.jobs.batch import Batch
from archops.core.jobs.operation import Operation, Read, Record
from archops.core.jobs.queue import Request, unfinished
from archops.core.placement import surplus
from archops.core.removal import Removal
from archops.core.results import TrimResult
from archops.core.scope import Scope, Selection
from archops.core.transfer import Transfer
from archops.core.verdicts import by_store


async def request(engine: Engine, selection: Selection) -> Request:
    await engine.read(lambda tx: Scope.of(tx, selection.params))
    return Request("trim", f"trim surplus copies{selection.words}", selection.params)


def spare(estate: Estate, collection_id: int, marks: Marks, store_id: int | None) -> list[int]:
    """The stores whose copies can go, with those that an earlier delete left half done."""
    good = estate.good(marks)
    if estate.shortfall(collection_id, good):
        return []
    keep = [store for store in good if store_id not in (None, store)]
    retiring = [s for s, mark in marks.items() if mark == Mark.RETIRING and not estate.stores[s].gone]
    return [*surplus(estate, collection_id, good, keep), *(s for s in retiring if store_id in (None, s))]


def wanted(tx: Tx, scope: Scope) -> list[tuple[int, Spread]]:
    """It leaves alone what an unfinished migration has in both its stores, as during a holding period."""
    ids = {view.name: view.id for view in tx.estate.stores.values()}
    campaigns = [row.params for row in unfinished(tx) if row.kind == "migrate"]
    moving = [{ids.get(params["store"]), ids.get(params.get("target"))} for params in campaigns]
    return [
        (store, spread)
        for spread in scope.spreads(tx)
        if not any(pair <= spread.marks.keys() for pair in moving)
        for store in spare(tx.estate, spread.collection_id, spread.marks, scope.store_id)
    ]


def totals(estate: Estate, going: Sequence[tuple[int, Spread]]) -> dict[str, tuple[int, int]]:
    """The copies and bytes that would go, by store."""
    found: dict[str, tuple[int, int]] = {}
    for store_id, spread in going:
        copies, size = found.get(name := estate.stores[store_id].name, (0, 0))
        found[name] = copies + spread.members, size + spread.bytes
    return dict(sorted(found.items()))


class Trim(Operation):
    result = TrimResult
    carried = ("trimmed",)

    async def plan(self) -> None:
        def queue(tx: Tx) -> None:
            scope = self.scope(tx)
            for store_id, spread in wanted(tx, scope):
                self.queue_spread(tx, store_id, spread, scope)

        await self.run.write(queue)

    def reads_of(self, estate: Estate, store_id: int | None, version: Version) -> Sequence[Read]:
        staying = estate.good(version.marks, without=[store_id or 0])
        return [*Read.of(version, staying, proves=True), *Read.of(version, [store_id or 0])]

    def wants(
        self, estate: Estate, store_id: int | None, collection_id: int, marks: Marks
    ) -> Sequence[Sequence[int]]:
        return [[store] for store in estate.good(marks, without=[store_id or 0])]

    async def do(self, batch: Batch) -> Record:
        here, estate = batch.store_id or 0, batch.estate
        only = estate.store(self.params["store"]).id if "store" in self.params else None
        await shelving.settle(batch, batch.versions)
        going = {v: spare(estate, v.collection_id, v.marks, only) for v in batch.versions}
        staying = {v: estate.good(v.marks, without=going[v]) for v in batch.versions if here in going[v]}
        transfer = Transfer(batch)
        for store_id, versions in by_store([(s, v) for v, stores in staying.items() for s in stores]).items():
            await transfer.copies.examine(store_id, versions, flush=True)
        await batch.meter(batch.bytes)
        read, removal = transfer.copies.read, Removal(batch, transfer, trim=True)
        await removal.remove(
            {v: {s: read[v, s] for s in stores if (v, s) in read} for v, stores in staying.items()}
        )
        return lambda tx: removal.record(tx, "trimmed", "deleted: its level no longer asks for it")
