"""Ingest: copy a directory's contents into a collection, writing all copies from one read."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import anyio

from archops.core import holdings, shelving
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.estate import Estate
from archops.core.health import BAD
from archops.core.jobs.batch import Batch
from archops.core.jobs.lanes import Lanes
from archops.core.jobs.operation import Record
from archops.core.jobs.queue import Request
from archops.core.jobs.run import Run
from archops.core.operations import supplied
from archops.core.operations.intake import Intake, must_not_hold_the_archive
from archops.core.operations.replicate import why_short
from archops.core.operations.supplied import Contradicted, Supplied, Vouched
from archops.core.pipeline import Load, Mismatch, carry, unchanged
from archops.core.sources import Wanted
from archops.core.transfer import Transfer
from archops.storage.contract import Info, Kind, Reading, Store
from archops.storage.errors import Changed, NotFound, StoreError
from archops.storage.layout import PRIVATE
from archops.storage.local.mounts import overlap
from archops.storage.names import printable
from archops.storage.tree import Tree

_ROT = (
    "its bytes differ from the archived version although its size and mtime do not: suspected rot at the source. "
    "If the change is meant, `touch` the file and ingest again"
)


async def request(
    engine: Engine,
    directory: str | os.PathLike[str],
    collection: str,
    *,
    level: str | None = None,
    checksum: bool = False,
    prefer: Sequence[str] = (),
    manifest: str | os.PathLike[str] | None = None,
    bag: str | None = None,
    message: str | None = None,
) -> Request:
    """Where the level leaves a choice of stores, those in `prefer` get the copies.

    `manifest` and `bag` are as for `supplied.params`.
    """
    source, estate = os.path.abspath(directory), await engine.estate()
    holdings.check_collection(estate, collection, level)
    await anyio.to_thread.run_sync(_check_source, estate, engine, source, collection)
    if not estate.present():
        raise Refused("the archive has no store yet. Add one with: archops store add NAME DIRECTORY")
    params: dict[str, Any] = {
        "directory": source,
        "collection": collection,
        "level": level,
        "checksum": checksum,
        "message": message,
        **await supplied.params(manifest, source, bag),
    }
    estate.preferred(params := params | {"prefer": list(prefer)})
    return Request("ingest", f"ingest {printable(source)} into {collection}", params)


def _check_source(estate: Estate, engine: Engine, source: str, collection: str) -> None:
    shown = printable(source)
    try:
        os.scandir(source).close()
    except OSError as error:
        raise Refused(f"cannot read the directory {shown}: {error.strerror}. Check the path.") from None
    must_not_hold_the_archive(engine, source)
    for view in estate.present():
        root = view.settings.location
        if root.startswith("/") and any(
            overlap(source, Path(root, part)) for part in (collection, PRIVATE.decode())
        ):
            raise Refused(
                f'{shown} overlaps the place where store "{view.name}" keeps this collection, and a copy is never '
                "its own backup.\nTo catalogue files that are in a store already: "
                f"archops adopt {collection} --store {view.name}"
            )


def _explained(error: StoreError) -> StoreError:
    if isinstance(error, Contradicted):
        return error
    if isinstance(error, NotFound):
        return StoreError("it vanished before it was read")
    if isinstance(error, Changed | Mismatch):
        return StoreError("it changed while it was read; ingest again when it is at rest")
    return StoreError(f"it cannot be read: {error}")


class _Originals:
    """The user's files as the pipeline's source."""

    def __init__(self, batch: Batch, tree: Tree, vouched: Mapping[bytes, Vouched]) -> None:
        self._batch, self._tree, self.vouched = batch, tree, vouched
        self.looks: dict[bytes, Info] = {}

    def original(self, version: Version) -> Info | None:
        return self.looks[version.path]

    async def look(self, paths: Sequence[bytes]) -> Sequence[Info | StoreError | None]:
        return await self._tree.exists_many(paths)

    async def digests(self, versions: Sequence[Version]) -> list[bytes | StoreError]:
        answers = await supplied.read(
            self._tree, [(v.path, v) for v in versions], self.vouched, self._batch.meter
        )
        return [
            answer.digest
            if isinstance(answer, Reading) and unchanged(self.looks[version.path], answer.info)
            else _explained(answer if isinstance(answer, StoreError) else Changed(""))
            for version, answer in zip(versions, answers, strict=True)
        ]

    async def learn(self, versions: Sequence[Version]) -> Mapping[Version, StoreError]:
        failures = {}
        for version, digest in zip(versions, await self.digests(versions), strict=True):
            if isinstance(digest, StoreError):
                failures[version] = digest
            else:
                version.digest = digest
        return failures

    async def feed(self, wanted: Wanted, targets: Mapping[int, Store]) -> None:
        loads = [
            Load(version, version.path, some, self.looks[version.path], self.vouched.get(version.path))
            for version, some in wanted.items()
        ]
        await carry(self._tree, loads, targets, self._batch.meter)
        for load in loads:
            for delivery in load.deliveries if load.error else ():
                delivery.starve(_explained(load.error or Changed("")))


class Ingest(Intake):
    def __init__(self, run: Run, lanes: Lanes) -> None:
        super().__init__(run, lanes)
        below = "/data" if self.params.get("bag") == "payload" else ""
        self._tree = self.engine.around.open_tree(self.params["directory"] + below)

    async def close(self) -> None:
        await super().close()
        await self._tree.close()

    async def plan(self) -> None:
        if "manifest" in self.params or "bag" in self.params:
            root = self.engine.around.open_tree(self.params["directory"])
            try:
                self.supplied = await Supplied.load(self.run, root.entries(), self.params["directory"])
                await self.supplied.check_tag_files(root)
            finally:
                await root.close()
        await self.scan(self._tree.entries(), None, b"")

    async def do(self, batch: Batch) -> Record:
        originals = _Originals(batch, self._tree, self.vouchers(batch))
        work = _Sorting(self, batch, originals)
        await work.sort()
        await shelving.settle(batch, work.same)
        placement, transfer = await batch.placement(), Transfer(batch, originals, mend=True)
        preferred = batch.estate.preferred(self.params)

        def choose(version: Version, good: Sequence[int], tried: Collection[int]) -> list[int]:
            usable = [s for s, mark in version.marks.items() if mark in BAD and s not in tried]
            mend = [store for store in usable if placement.take(store, version.size)]
            last = work.latest.get(version.path, version)
            held = [*good, *mend]
            return mend + placement.choose(
                version.collection_id, version.size, held, avoid=tried, prefer=last.copies or preferred
            )

        await transfer.fill([*work.new, *work.same], choose)

        def record(tx: Tx) -> None:
            kept = [v for v in work.new if any(landing.done for landing in transfer.landings[v])]
            holdings.add_versions(tx, kept, self.engine.around.new_ids(len(kept)))
            transfer.record(tx)
            supplied.keep(tx, self.run, [*kept, *work.same], originals.vouched)
            holdings.note_seen(
                tx, [(version, originals.looks[version.path]) for version in (*kept, *work.reread)]
            )
            for version in work.reread:
                holdings.note_mode(tx, version, originals.looks[version.path].mode)
            for version in (*work.new, *work.same):
                self._account(tx, transfer, version)
            for about, error in work.failures:
                self.fail(tx, about, error)
            for version in work.rotten:
                self.fail(tx, version, _ROT, rot=True)
                tx.set(t.file, version.file_id, seen_ctime_ns=None)  # so that every ingest looks again

        return record

    def _account(self, tx: Tx, transfer: Transfer, version: Version) -> None:
        batch, good = transfer.batch, transfer.good(version)
        failures = [landing for landing in transfer.landings[version] if not landing.done]
        if not version.id:
            if not failures:
                self.fail(tx, version, why_short(batch, version, good))
            elif refuted := [each.error for each in failures if isinstance(each.error, Contradicted)]:
                self.fail(tx, version, refuted[0])
            else:
                first = failures[0]
                self.fail(
                    tx, version, f"{'' if first.starved else batch.name(first.target) + ': '}{first.error}"
                )
            return
        self.run.counts["added" if version.job_id in (None, self.run.id) else "unchanged"] += 1
        for landing in failures:
            transfer.report(tx, landing)
        for landing in transfer.landings[version]:
            if landing.done and landing.detour:
                self.run.counts["blocked"] += 1
                self.run.problem(tx, version, landing.target, "blocked", landing.detour)
        if batch.estate.shortfall(self.collection_id, good):
            self.run.counts["below_level"] += 1
            if not failures:
                self.run.problem(
                    tx, version, None, "below_level", why_short(batch, version, good), event=False
                )


class _Sorting:
    """Sorts a batch's files into new, same, rotten and failed, reading as few as it may."""

    def __init__(self, ingest: Ingest, batch: Batch, originals: _Originals) -> None:
        self._ingest, self._batch, self._originals = ingest, batch, originals
        self.latest: dict[bytes, Version] = {}
        self.new: list[Version] = []
        self.same: list[Version] = []
        self.reread: list[Version] = []
        """Those among `same` whose bytes were compared."""
        self.rotten: list[Version] = []
        self.failures: list[tuple[bytes, StoreError]] = []

    async def sort(self) -> None:
        ingest, batch, looks = self._ingest, self._batch, self._originals.looks
        paths = [item.path or b"" for item in batch.items]
        files, self.latest = await ingest.engine.read(
            lambda tx: holdings.known(tx, ingest.collection_id, paths)
        )
        doubted: list[Version] = []
        unsettled: set[Version] = set()
        if vouched := self._originals.vouched:
            latest = list(self.latest.values())
            unsettled = await ingest.engine.read(lambda tx: supplied.unsettled(tx, latest, vouched))
        for path, info in zip(paths, await self._originals.look(paths), strict=True):
            if not isinstance(info, Info) or info.kind != Kind.FILE:
                self.failures.append(
                    (path, _explained(info if isinstance(info, StoreError) else NotFound("")))
                )
                continue
            looks[path], last = info, self.latest.get(path)
            if last is None or last.superseded_at is not None or last.size != info.size:
                self.new.append(ingest.successor(batch, path, info, last))
                continue
            as_seen = (files[path].seen_mtime_ns, files[path].seen_ctime_ns) == (info.mtime_ns, info.ctime_ns)
            trusted = as_seen and "checksum" not in ingest.params and batch.estate.good(last.marks)
            (self.same if trusted and last not in unsettled else doubted).append(last)
        for last, digest in zip(doubted, await self._originals.digests(doubted), strict=True):
            info = looks[last.path]
            if isinstance(digest, Contradicted):
                taken = (
                    f"{digest} now, but an earlier ingest may have kept these bytes as version {last.number}"
                )
                self.failures.append((last.path, Contradicted(taken)))
            elif isinstance(digest, StoreError):
                self.failures.append((last.path, digest))
            elif digest == last.digest:
                self.same.append(last)
                self.reread.append(last)
            elif info.mtime_ns in (last.mtime_ns, files[last.path].seen_mtime_ns):
                self.rotten.append(last)
            else:
                self.new.append(ingest.successor(batch, last.path, info, last))
