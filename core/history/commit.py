"""Applies a batch of changes wholly or not at all, through the pipeline that every copy takes.

One transaction enters all of it. If a store fails before that, what was written is taken back.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import anyio
from sqlalchemy import func, select

from archops.config.units import counted
from archops.core import blocks, digests, holdings, proofs, shelving, verdicts
from archops.core.catalogue import serving as s
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.engine import Engine
from archops.core.errors import NoRoom, Stale, Unavailable
from archops.core.history import changes as checks
from archops.core.history import leftovers, snapshots
from archops.core.history.changes import Change, Source
from archops.core.history.snapshots import FileVersion
from archops.core.jobs.batch import Batch
from archops.core.operations import change as job
from archops.core.operations.replicate import why_short
from archops.core.pipeline import Load, Mismatch, carry
from archops.core.sources import Wanted
from archops.core.transfer import Transfer
from archops.storage.contract import Info, Store
from archops.storage.errors import Changed, Full, NotFound, StoreError
from archops.storage.layout import plain_key
from archops.storage.local.syscalls import LARGE
from archops.storage.names import fold, printable


@dataclass(frozen=True)
class Applied:
    snapshot: int
    files: Sequence[FileVersion]
    """The versions that it added."""


class _Arrivals:
    """The changes' sources, as the pipeline's."""

    def __init__(self, batch: Batch, sources: Mapping[Version, Source]) -> None:
        self._batch, self._sources = batch, sources

    def original(self, version: Version) -> Info | None:
        return self._sources[version].info

    async def learn(self, versions: Sequence[Version]) -> Mapping[Version, StoreError]:
        return {}

    async def feed(self, wanted: Wanted, targets: Mapping[int, Store]) -> None:
        by_store: dict[Store, list[Load]] = defaultdict(list)
        for version, deliveries in wanted.items():
            source = self._sources[version]
            by_store[source.store].append(Load(version, source.key, deliveries))
        for store, loads in by_store.items():
            await carry(store, loads, targets, self._batch.meter)
            for load in loads:
                for delivery in load.deliveries if load.error else ():
                    delivery.starve(load.error or Changed(""))


class _Commit:
    def __init__(self, collection_id: int, changes: Sequence[Change], batch: Batch) -> None:
        self._id, self._changes, self._batch = collection_id, changes, batch
        self._new: dict[Version, Change] = {}
        self._latest: dict[bytes, Version] = {}

    async def run(self) -> Applied:
        batch = self._batch
        self._latest = await batch.run.engine.read(
            lambda tx: checks.latest_versions(tx, self._id, self._changes)
        )
        await shelving.settle(batch, list(self._latest.values()))
        self._new = {
            self._successor(change, change.source): change for change in self._changes if change.source
        }
        sources = {version: change.source for version, change in self._new.items() if change.source}
        self._transfer = Transfer(batch, _Arrivals(batch, sources))
        gone = [self._latest[change.path] for change in self._changes if not change.source]
        self._keep_names_apart()
        await batch.run.write(lambda tx: leftovers.intend(tx, [*gone, *self._new]))
        try:
            await shelving.rehome(batch, {version: version.private for version in gone})
            for part in self._parts():
                await self._write(part)
            return await batch.run.write(partial(self._record, gone))
        except BaseException:
            with anyio.move_on_after(60, shield=True):
                await self._take_back(gone)
            raise

    def _successor(self, change: Change, source: Source) -> Version:
        collection, last = self._batch.estate.collections[self._id], self._latest.get(change.path)
        size = source.info.size
        algorithm = (
            collection.level.digest
            if collection.level.digest in source.digests
            else next(iter(source.digests))
        )
        return Version(
            0, last.file_id if last else 0, self._id, change.path, last.number + 1 if last else 1, size,
            algorithm, source.digests[algorithm], change.mtime_ns, change.mode,
            plain=plain_key(collection.name, change.path), block=blocks.size_for(size, self._batch.run.engine.pace),
        )  # fmt: skip

    def _keep_names_apart(self) -> None:
        """Until the batch is recorded, nothing else tells a case-blind store's `a` from its `A`."""
        seen: set[bytes] = set()
        for version in self._new if any(v.settings.folds_case for v in self._batch.estate.present()) else ():
            version.aside = fold(version.path) in seen
            seen.add(fold(version.path))

    def _parts(self) -> Iterator[list[Version]]:
        """As much as may be in memory at once."""
        pace, part, size = self._batch.run.engine.pace, list[Version](), 0
        for version in self._new:
            if part and (len(part) >= pace.items or size >= pace.small_bytes):
                yield part
                part, size = [], 0
            part.append(version)
            size += version.size * (version.size <= LARGE)
        yield from [part] * bool(part)

    async def _write(self, part: Sequence[Version]) -> None:
        batch, transfer = self._batch, self._transfer
        level = batch.estate.collections[self._id].level
        placement = await batch.placement(
            [view.id for view in batch.estate.present() if level.allows(view.name)]
        )

        def choose(version: Version, good: Sequence[int], tried: Collection[int]) -> list[int]:
            last = self._latest.get(version.path, version)
            return placement.choose(self._id, version.size, good, avoid=tried, prefer=last.copies)

        await transfer.fill(part, choose)
        for version in part:
            if batch.estate.shortfall(self._id, good := transfer.good(version)):
                raise self._why_not(version, good)

    def _why_not(self, version: Version, good: Sequence[int]) -> Exception:
        what, batch = f'"{printable(version.path)}"', self._batch
        failed = next((each for each in self._transfer.landings[version] if not each.done), None)
        if failed and failed.starved and isinstance(failed.error, Changed | Mismatch | NotFound):
            return Stale(f"{what} changed while it was read. Nothing was changed.")
        why = f"{batch.name(failed.target)}: {failed.error}" if failed else why_short(batch, version, good)
        full = isinstance(failed.error, Full) if failed else "has no room" in why
        return (NoRoom if full else Unavailable)(f"{what} cannot get its copies: {why}. Nothing was changed.")

    def _record(self, gone: Sequence[Version], tx: Tx) -> Applied:
        checks.latest_versions(tx, self._id, self._changes)
        last = tx.value(select(func.max(s.snapshot.c.at)).where(s.snapshot.c.collection_id == self._id))
        # A snapshot is found by its time, even if the clock steps back.
        tx.now = max(tx.now, (last or 0) + 1e-3)
        leftovers.settled(tx)
        holdings.supersede_files(tx, among(t.version.c.file_id, [version.file_id for version in gone]))
        for version in gone:
            version.event(tx, "deleted", f"deleted; version {version.number} stays in the history", None)
        uids = [change.uid or self._batch.run.engine.around.new_id() for change in self._new.values()]
        holdings.add_versions(tx, list(self._new), uids)
        self._transfer.record(tx)
        holdings.note_seen(tx, [(version, Info(0)) for version in self._new])  # so that an ingest looks again
        tx.update(
            t.version,
            [{"row": v.id, "media_type": c.media_type} for v, c in self._new.items() if c.media_type],
        )
        further = {
            version.id: {name: d for name, d in change.source.digests.items() if name != version.algorithm}
            for version, change in self._new.items()
            if change.source
        }
        digests.add(tx, further, supplied=False)
        tx.set(t.collection, self._id, changed_at=tx.now)
        self._batch.run.counts.update(added=len(self._new), deleted=len(gone))
        number = snapshots.note(tx, self._id, deleted=len(gone))
        tx.settle()
        added = among(t.version.c.id, [version.id for version in self._new])
        return Applied(number, snapshots.versions(tx, tx.estate.collections[self._id].name, added))

    async def _take_back(self, gone: Sequence[Version]) -> None:
        """Whatever this cannot remove or put back is still in the catalogue, or a stray that harms nothing."""
        batch = self._batch
        landings = [each for some in self._transfer.landings.values() for each in some]
        for store_id, theirs in verdicts.by_store([(each.target, each) for each in landings]).items():
            await proofs.withdraw(batch, store_id, [each for each in theirs if not each.found])
        await leftovers.put_back(batch, self._id, [version.path for version in (*gone, *self._new)])
        await batch.run.write(leftovers.settled)


async def apply(
    engine: Engine, actor: str, collection: str, changes: Sequence[Change], message: str | None = None
) -> Applied:
    """Return once each new version has its level's copies. Raise `Stale`, `Clash` or `Unavailable`."""
    checks.check_batch([change.path for change in changes])
    await job.clear_orphans(engine)
    collection_id = (await engine.estate()).collection(collection).id
    await engine.read(lambda tx: checks.latest_versions(tx, collection_id, changes))
    one = f"{'store' if changes[0].source else 'delete'} {printable(changes[0].path)}"
    title = f"{one if len(changes) == 1 else 'change ' + counted(len(changes), 'file')} in {collection}"
    names = [plain_key(collection, change.path) for change in changes]
    return await job.carry_out(
        engine, actor, title, names, lambda batch: _Commit(collection_id, changes, batch).run(), message
    )
