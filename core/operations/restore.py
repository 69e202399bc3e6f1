"""Restore: write a collection's tree into a directory, verified before it gets its names (safety rule 8)."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import anyio
from sqlalchemy import ColumnElement, select

from archops.core import pipeline, proofs, shelving, verdicts
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.history import snapshots
from archops.core.jobs.batch import Batch, Item
from archops.core.jobs.lanes import Lanes
from archops.core.jobs.operation import Operation, Read, Record
from archops.core.jobs.queue import Request
from archops.core.jobs.run import Run
from archops.core.pipeline import Delivery
from archops.core.results import RestoreResult
from archops.core.scope import Scope, Selection
from archops.core.sources import Copies, Lost
from archops.storage.contract import Entry, Info, Kind
from archops.storage.errors import BadName, StoreError, Taken, Unreachable
from archops.storage.layout import RESTORING, partial_key
from archops.storage.local.mounts import contains
from archops.storage.names import printable

_DESTINATION = 0
_PAGE = 1000
_IN_A_STORE = StoreError("its place in the destination lies in a store; restore it elsewhere")


async def request(
    engine: Engine,
    selection: Selection,
    destination: str | os.PathLike[str],
    *,
    as_of: float | None = None,
    prefer: str | None = None,
) -> Request:
    """`prefer` names the store to read first, where it has a sound copy."""
    dest = os.path.abspath(destination)
    params: dict[str, Any] = {
        **selection.params,
        "destination": dest,
        "as_of": as_of,
        "prefer": prefer and [prefer],
    }
    estate = await engine.read(lambda tx: (Scope.of(tx, params), tx.estate)[1])
    estate.preferred(params)
    engine.must_be_writable()

    def prepare() -> None:
        for view in estate.present():
            if view.settings.location.startswith("/") and contains(dest, view.settings.location):
                inner = os.path.relpath(os.path.realpath(view.settings.location), os.path.realpath(dest))
                params["stores_below"] = [*params.get("stores_below", ()), inner]
            if view.settings.location.startswith("/") and contains(view.settings.location, dest):
                raise Refused(
                    f'{printable(dest)} lies in store "{view.name}". Restore to a directory outside the stores.'
                )
        try:
            Path(dest).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = "something else has that name" if isinstance(error, FileExistsError) else error.strerror
            raise Refused(f"cannot make the directory {printable(dest)}: {cause}. Name another.") from None

    await anyio.to_thread.run_sync(prepare)
    return Request("restore", f"restore files{selection.words} to {printable(dest)}", params)


class Restore(Operation):
    result = RestoreResult
    changes_stores = False

    def __init__(self, run: Run, lanes: Lanes) -> None:
        super().__init__(run, lanes)
        self._tree = self.engine.around.open_tree(self.params["destination"])
        self._staging = RESTORING + self.engine.config.archive.id.encode()

    async def close(self) -> None:
        alive = self.engine.presence.alive
        await proofs.sweep(
            self._tree, self._staging, lambda holder: holder != self.run.holder and alive(holder)
        )
        await self._tree.close()

    def _in_a_store(self, path: bytes) -> bool:
        return any(
            (path + b"/").startswith(os.fsencode(each) + b"/") for each in self.params.get("stores_below", ())
        )

    def _live(self, table: Any) -> list[ColumnElement[bool]]:
        return snapshots.live(table, self.params.get("as_of"))

    async def plan(self) -> None:
        def queue(tx: Tx) -> None:
            v = t.version.c
            query = select(v.id, v.size).join(t.file).where(*self.scope(tx).within(), *self._live(t.version))
            if not self.lanes.add_versions(tx, None, query.order_by(v.id)) and "as_of" in self.params:
                self.run.note("the collection had no such files at that time")

        await proofs.sweep(self._tree, self._staging, self.engine.presence.alive)
        await self.run.write(queue)

    async def reads(self, store_id: int | None, items: Sequence[Item]) -> list[Sequence[Read]]:
        """Nothing is recalled for a name that is taken, as by an earlier run."""
        versions = await self.engine.read(partial(self.load, items=items))
        paths = [v.path if (v := versions.get(item.version_id or 0)) else self._staging for item in items]
        there = await self._tree.exists_many(paths)
        reads = await super().reads(store_id, items)
        return [() if isinstance(info, Info) else some for some, info in zip(reads, there, strict=True)]

    async def do(self, batch: Batch) -> Record:
        await shelving.settle(batch, batch.versions)
        deliveries = [
            Delivery(
                version, _DESTINATION, version.path, partial_key(self.run.holder, batch.number, n, self._staging),
                None if version.mode is None else version.mode & 0o777,
            )
            for n, version in enumerate(batch.versions)
        ]  # fmt: skip
        wanted = await self._absent(batch, deliveries)
        copies = Copies(batch, next(iter(batch.estate.preferred(self.params)), None))
        await copies.feed({delivery.version: [delivery] for delivery in wanted}, {_DESTINATION: self._tree})
        await pipeline.read_back(self._tree, [delivery for delivery in wanted if delivery.written])
        await pipeline.put_in_place(self._tree, [delivery for delivery in wanted if delivery.info])
        await proofs.discard(self._tree, [d.staged for d in wanted if d.staged and d.written])

        def record(tx: Tx) -> None:
            verdicts.record(tx, batch, list(copies.findings.values()))
            for delivery in deliveries:
                if delivery.error:
                    self._fail(tx, delivery.version, delivery.error)
                else:
                    self.run.counts["restored"] += 1

        return record

    async def _absent(self, batch: Batch, deliveries: Sequence[Delivery]) -> list[Delivery]:
        """Those with nothing at their name. The right bytes are as good as restored; others stay."""
        absent, present = [], []
        for delivery, there in zip(
            deliveries, await self._tree.exists_many([d.key for d in deliveries]), strict=True
        ):
            if self._in_a_store(delivery.key):
                delivery.error = _IN_A_STORE
            elif there is None:
                absent.append(delivery)
            elif isinstance(there, Info) and there.kind == Kind.FILE and there.size == delivery.version.size:
                present.append(delivery)
            else:
                delivery.error = there if isinstance(there, StoreError) else Taken("")
        answers = await self._tree.checksum_many(
            [(d.key, d.version.algorithm) for d in present], meter=batch.meter
        )
        for delivery, answer in zip(present, answers, strict=True):
            if isinstance(answer, StoreError):
                delivery.error = answer
            elif answer.digest != delivery.version.digest:
                delivery.error = Taken("")
        return absent

    def _fail(self, tx: Tx, about: Version | tuple[int, bytes], error: StoreError) -> None:
        reason = str(error)
        if isinstance(error, Taken):
            reason = "something else has this name in the destination, and was left as it is"
        elif isinstance(error, BadName):
            reason = f"the destination cannot hold this name, or has a link or a file on its way ({error})"
        self.run.counts["failed"] += 1
        word = "lost" if isinstance(error, Lost) else "failed"
        self.run.problem(tx, about, None, word, reason, event=not isinstance(error, Unreachable))

    async def finish(self) -> None:
        """Links, and then directories from the deepest up: adding a name would move their mtimes."""
        e = t.tree_entry.c
        scope = await self.engine.read(self.scope)
        for kind, make in (
            (e.target.is_not(None), self._tree.make_links),
            (e.target.is_(None), self._tree.make_directories),
        ):
            query = t.tree_entry.select().where(kind, *scope.within(t.tree_entry), *self._live(t.tree_entry))
            page = query = query.order_by(e.path.desc()).limit(_PAGE)
            while rows := await self.engine.read(partial(Tx.rows, statement=page)):
                page = query.where(e.path < rows[-1].path)
                barred = [(row, _IN_A_STORE) for row in rows if self._in_a_store(row.path)]
                rows = [row for row in rows if not self._in_a_store(row.path)]
                entries = [
                    Entry(r.path, Info(0, r.mtime_ns, r.mode and r.mode & 0o1777), r.target) for r in rows
                ]
                failures = [(r, error) for r, error in zip(rows, await make(entries), strict=True) if error]
                if failures := failures + barred:
                    await self.run.write(partial(self._fail_entries, failures))

    def _fail_entries(self, failures: Sequence[tuple[Any, StoreError]], tx: Tx) -> None:
        for row, error in failures:
            self._fail(tx, (row.collection_id, row.path), error)
