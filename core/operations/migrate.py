"""Migrate: replicate a store's copies to another, then delete them with proof.

With no target it is a drain: each copy goes where its level wants it.
"""

import dataclasses
from collections.abc import Collection, Sequence

import anyio
from sqlalchemy import func, select

from archops.config.units import YEAR
from archops.core import migration_plan, proofs, shelving
from archops.core.catalogue import tables as t
from archops.core.catalogue.census import Spread
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.estate import Estate
from archops.core.health import DAMAGED, Mark, Marks
from archops.core.jobs.batch import Batch
from archops.core.jobs.lanes import Lanes
from archops.core.jobs.operation import Operation, Read, Record
from archops.core.jobs.queue import Request
from archops.core.jobs.run import Run
from archops.core.landing import Blocked
from archops.core.placement import Placement
from archops.core.removal import Removal
from archops.core.results import MigrateResult
from archops.core.scope import Scope
from archops.core.stores import must_be_apart
from archops.core.survey import survey
from archops.core.tape import witnesses as tape
from archops.core.transfer import Transfer
from archops.core.verdicts import by_store
from archops.storage.contract import Content, Info
from archops.storage.errors import StoreError
from archops.storage.layout import PARTIAL, partial_key


async def request(
    engine: Engine,
    source: str,
    target: str | None,
    *,
    collection: str | None = None,
    keep_source: bool = False,
    sample: int | None = None,
    hold: float | None = None,
) -> Request:
    """`sample` copies only that many and deletes nothing. `hold` puts off the deletes for that long."""
    if sample is not None and sample < 1:
        raise Refused("a sample is at least 1 file.")
    if hold is not None and not 0 < hold <= 100 * YEAR:
        raise Refused("a holding period is more than nothing, and 100y at most.")
    if hold and (keep_source or sample):
        raise Refused(
            "a holding period ends with deletes, so it goes with neither a sample nor --keep-source."
        )
    params = {"store": source, "target": target, "collection": collection, "sample": sample, "hold": hold}
    estate = await engine.read(lambda tx: (Scope.of(tx, params), tx.estate)[1])
    leaving, arriving = migration_plan.ends(estate, source, target)
    await must_be_apart(leaving, [arriving] if arriving else estate.present())
    verb = f"try {sample:,} from" if sample else "copy" if keep_source else "migrate" if target else "drain"
    title = (
        f"{verb} {source}" + (f" -> {target}" if target else "") + (f" ({collection})" if collection else "")
    )
    return Request("migrate", title, {**params, "keep_source": keep_source or bool(sample)})


class Migrate(Operation):
    result = MigrateResult
    carried = ("moved", "copied")

    def __init__(self, run: Run, lanes: Lanes) -> None:
        super().__init__(run, lanes)
        self._holds = "hold" in self.params and not run.details.get("released")
        self._keeps = self._holds or "keep_source" in self.params
        self._target: int | None = None
        self.reads_anywhere = "target" not in self.params
        self._apart: set[int] = set()
        self._checking = anyio.Lock()

    def needs(self, store_id: int | None) -> Sequence[int]:
        return [store for store in (store_id, self._target) if store]

    def reads_of(self, estate: Estate, store_id: int | None, version: Version) -> Sequence[Read]:
        others = [s for s in estate.good(version.marks, without=[store_id or 0]) if self._target in (None, s)]
        return [*Read.of(version, others, proves=not self._keeps), *Read.of(version, [store_id or 0])]

    def wants(
        self, estate: Estate, store_id: int | None, collection_id: int, marks: Marks
    ) -> Sequence[Sequence[int]]:
        others = estate.good(marks, without=[store_id or 0])
        return [
            *([store] for store in others),
            [s for s in estate.helpful(collection_id, others) if s != store_id],
        ]

    def begin(self, tx: Tx) -> None:
        self._target = tx.estate.store(self.params["target"]).id if "target" in self.params else None

    async def plan(self) -> None:
        def queue(tx: Tx) -> None:
            scope = self.scope(tx)
            left = self.params["sample"] - self.run.counts["copied"] if "sample" in self.params else None
            for spread in scope.spreads(tx):
                if self._takes(tx, spread, scope.store_id or 0) and (left is None or left > 0):
                    queued = self.queue_spread(tx, scope.store_id, spread, scope, left)
                    left = None if left is None else left - queued

        await self.run.write(queue)

    def _takes(self, tx: Tx, spread: Spread, source: int) -> bool:
        if self.run.automatic:
            return migration_plan.goes_cold(
                tx.estate, spread.collection_id, spread.marks, source, self._target or 0
            )
        return not (self._keeps and spread.marks.get(self._target or 0) == Mark.OK)

    async def do(self, batch: Batch) -> Record:
        source = batch.store_id or 0
        await shelving.settle(batch, batch.versions)
        versions = [version for version in batch.versions if source in version.copies]
        transfer = Transfer(batch, first=source)
        removal = Removal(batch, transfer, trim=self._target is None)
        if self._target and not self._keeps:
            for version, wait in (early := await tape.early(batch, self._target, versions)).items():
                removal.stay(version, *wait)
            versions = [version for version in versions if version not in early]
        placement = await batch.placement([self._target] if self._target else None)
        for view in batch.estate.present():
            if view.id != source and not view.refuses and self._target in (None, view.id):
                await self._check_apart(batch, source, view.id)
        if self._target:
            witnesses = await self._copy_to_target(transfer, removal, placement, versions, self._target)
        else:
            witnesses = await self._copy_anywhere(transfer, removal, placement, versions)
        if not self._keeps:
            for version in list(witnesses):
                if why := self._must_stay(transfer, version):
                    removal.stay(version, *why)
                    del witnesses[version]
            await removal.remove(witnesses)
        message = (
            f"deleted after its move to {batch.name(self._target)}" if self._target else "deleted by a drain"
        )

        def record(tx: Tx) -> None:
            if self._keeps:
                transfer.record(tx)
                self.run.counts["copied"] += len(witnesses)
            removal.record(tx, "moved", message)

        return record

    def _must_stay(self, transfer: Transfer, version: Version) -> tuple[str, str] | None:
        if any(each.done and each.target not in self._apart for each in transfer.landings[version]):
            return "failed", "the two stores could not be shown to be different places"
        held = version.copies.get(self._target or 0)
        if "hold" in self.params and (held is None or held.id > self.run.details["last_held"]):
            return "blocked", "its new copy has not been through the holding period; migrate again"
        return None

    def exit_code(self, tx: Tx) -> int:
        spoilt = any(spread.marks.get(self._target or 0) in DAMAGED for spread in self.scope(tx).spreads(tx))
        return 1 if spoilt else super().exit_code(tx)

    async def _copy_to_target(
        self,
        transfer: Transfer,
        removal: Removal,
        placement: Placement,
        versions: Sequence[Version],
        target: int,
    ) -> dict[Version, dict[int, Info]]:
        batch, orders = transfer.batch, {}
        view = batch.estate.stores[target]
        for version in versions:
            if not batch.estate.collections[version.collection_id].level.allows(view.name):
                removal.stay(version, "blocked", f"its level does not allow {batch.name(target)}")
            elif view.refuses:
                removal.stay(version, "blocked", batch.obstacle(target))
            elif version.marks.get(target) == Mark.OK or placement.take(target, version.size):
                orders[version] = [target]
            else:
                removal.stay(version, "failed", batch.obstacle(target))
        witnesses = {}
        for landing in await transfer.send(orders):
            if landing.done and landing.info:
                witnesses[landing.version] = {target: landing.info}
                if landing.found:
                    await batch.meter(landing.version.size)
            else:
                word = "blocked" if isinstance(landing.error, Blocked) else "failed"
                word = tape.WAITING if tape.under_way(batch, landing.error) else word
                where = "" if landing.starved else f"no copy in {batch.name(target)}: "
                removal.stay(landing.version, word, f"{where}{landing.error}")
        return witnesses

    async def _copy_anywhere(
        self, transfer: Transfer, removal: Removal, placement: Placement, versions: Sequence[Version]
    ) -> dict[Version, dict[int, Info]]:
        """A drain has no one replacing copy, so it reads all that stay, as a trim does."""
        source, read = transfer.batch.store_id or 0, transfer.copies.read

        def choose(version: Version, good: Sequence[int], tried: Collection[int]) -> list[int]:
            others = [store for store in good if store != source]
            return placement.choose(version.collection_id, version.size, others, avoid=[source, *tried])

        held = [(s, v) for v in versions for s in transfer.good(v) if s != source]
        for store_id, theirs in by_store(held).items():
            await transfer.copies.examine(store_id, theirs, flush=True)
        await transfer.fill(versions, choose)
        witnesses = {}
        for version in versions:
            landings = transfer.landings[version]
            found = {s: read[version, s] for s in version.copies if s != source and (version, s) in read}
            found |= {each.target: each.info for each in landings if each.done and each.info}
            failure = next((each for each in landings if not each.done), None)
            if failure and transfer.batch.estate.shortfall(version.collection_id, found):
                removal.stay(
                    version, "failed", f"no copy in {transfer.batch.name(failure.target)}: {failure.error}"
                )
            else:
                witnesses[version] = found
        return witnesses

    async def _check_apart(self, batch: Batch, source_id: int, target_id: int) -> None:
        """Refuse if a nonce written to the target shows in the source (safety rule 2)."""
        async with self._checking:
            if target_id in self._apart:
                return
            for each in (source_id, target_id):
                if isinstance(await batch.answer(each), StoreError):
                    return
            source, target = (self.engine.store(batch.estate.stores[each]) for each in (source_id, target_id))
            key = partial_key(self.run.holder, 0, target_id)
            (unwritten,) = await target.save_many([(key, Content.of(self.run.holder.encode()))])
            (seen,) = await source.exists_many([key])
            await proofs.discard(target, [key])
            if isinstance(seen, Info):
                raise Refused(
                    f"stores {batch.name(source_id)} and {batch.name(target_id)} are the same place: a file written "
                    "to one shows in the other.\nNothing was moved or deleted. A copy is never its own backup."
                )
            if not unwritten and seen is None:
                self._apart.add(target_id)

    async def finish(self) -> None:
        if self._holds:
            self.holding_for = self.params["hold"]
            self.run.details["last_held"] = (
                await self.engine.read(lambda tx: tx.value(select(func.max(t.copy.c.id)))) or 0
            )
        if self._keeps or self.run.automatic:
            return
        scope, estate = await self.engine.read(lambda tx: (self.scope(tx), tx.estate))
        view = estate.stores[scope.store_id or 0]
        if not isinstance(await self.run.reach.check(view), StoreError):
            await proofs.sweep(self.run.reach.store(view), PARTIAL, self.engine.presence.alive)
        left = await survey(self.run, view, estate.collections.get(scope.collection_id or 0))
        self.run.details["left"] = dataclasses.asdict(left)
