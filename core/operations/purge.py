"""Purge: destroy earlier versions for good, on an admin's confirmed word. Nothing else removes one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Select, func, select

from archops.core import proofs, shelving
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.estate import Estate
from archops.core.history import tombstones
from archops.core.jobs.batch import Batch
from archops.core.jobs.operation import Operation, Read, Record
from archops.core.jobs.queue import Request
from archops.core.results import PurgeResult
from archops.core.scope import Scope, Selection
from archops.core.verdicts import by_store
from archops.storage.contract import Space
from archops.storage.errors import StoreError, Unreachable

_v = t.version.c


@dataclass(frozen=True)
class Plan:
    versions: int
    bytes: int
    files: int


def _doomed(tx: Tx, params: dict[str, Any]) -> Select[Any, Any]:
    numbers = [_v.number == params["version"]] if params.get("version") else []
    found = select(_v.id, _v.size).join(t.file).where(*Scope.of(tx, params).within(), *numbers)
    return found.where(_v.superseded_at <= params["before"])


async def request(
    engine: Engine, selection: Selection, *, before: float | None = None, version: int | None = None
) -> tuple[Request, Plan]:
    """For the versions that were replaced or deleted by `before`. File the request only once its plan is confirmed."""
    if version and len(selection.paths) != 1:
        raise Refused("a version's number goes with one path.")

    def look(tx: Tx) -> tuple[Request, Plan]:
        params = {
            **selection.params,
            "before": tx.now + 1e9 if before is None else before,
            "version": version,
        }
        totals = (
            func.count(),
            func.sum(_v.size),
            func.count(_v.file_id.distinct()),
            func.max(_v.superseded_at),
        )
        count, size, files, last = tx.row(_doomed(tx, params).with_only_columns(*totals))
        params["before"] = last or 0.0  # what is superseded after this look was not confirmed
        return Request("purge", f"purge earlier versions{selection.words}", params), Plan(
            count, size or 0, files
        )

    return await engine.read(look)


async def _obstacles(
    batch: Batch, store_id: int, versions: Sequence[Version], keep: bool
) -> Sequence[object]:
    """A `StoreError` for each version whose copy in this store could not be removed now."""
    if isinstance(store := await batch.open(store_id), Unreachable):
        return [Unreachable(f"it is unreachable: {store}")] * len(versions)
    space = await batch.answer(store_id)
    if batch.estate.stores[store_id].settings.read_only or (isinstance(space, Space) and not space.writable):
        return [StoreError("it is read-only")] * len(versions)
    locks = await store.deletable_many([version.copies[store_id].key for version in versions])
    looks = await proofs.erasable(store, store_id, versions, keep)
    return [look and (lock or look) for lock, look in zip(locks, looks, strict=True)]


async def erase(
    batch: Batch, versions: Sequence[Version], *, hosted: bool = False, quarantine: bool = False
) -> dict[Version, StoreError]:
    """Remove versions from every store and from the catalogue, and give why any stays.

    One with a copy that cannot go is left whole. With `quarantine`, the bytes are set aside instead.
    """
    await shelving.settle(batch, versions)
    pairs = [(s, v) for v in versions for s in v.copies if not batch.estate.stores[s].gone]
    left: dict[Version, StoreError] = {}
    for store_id, theirs in by_store(pairs).items():
        for version, why in zip(theirs, await _obstacles(batch, store_id, theirs, quarantine), strict=True):
            if isinstance(why, StoreError):
                left[version] = type(why)(f"left whole, because of {batch.name(store_id)}: {why}")
    going = [version for version in versions if version not in left]
    orders = await batch.run.write(lambda tx: proofs.condemn(tx, going, hosted))
    erased: list[tuple[int, Version]] = []
    for store_id, theirs in by_store([(s, v) for s, v in pairs if v in orders]).items():
        answers = await proofs.erase(batch, store_id, [orders[version] for version in theirs], quarantine)
        for version, error in zip(theirs, answers, strict=True):
            if error:
                left[version] = type(error)(
                    f"partly destroyed; a copy is left in {batch.name(store_id)}: {error}"
                )
            else:
                erased.append((store_id, version))

    def record(tx: Tx) -> None:
        for store_id, version in erased:
            if version in left:
                tx.run(t.copy.delete().where(t.copy.c.id == version.copies[store_id].id))
                tx.touched.add(version.file_id)
        done = [version for version in orders if version not in left]
        for version in done:
            what = f"version {version.number}, {version.algorithm} {version.digest.hex()}"
            what += ", set aside in quarantine" * quarantine
            version.event(tx, "purged", what, None, "info" if hosted else "warning")
        tombstones.mark(tx, done)
        tombstones.forget(tx, done)
        batch.run.counts["purged"] += len(done)

    await batch.run.write(record)
    return left


class Purge(Operation):
    result = PurgeResult
    carried = ("purged",)
    reads_anywhere = False

    async def plan(self) -> None:
        def queue(tx: Tx) -> None:
            try:
                self.lanes.add_versions(tx, None, _doomed(tx, self.params).order_by(_v.id))
            except Refused:  # an earlier run has left nothing at the path
                if not self.run.counts["purged"]:
                    raise

        await self.run.write(queue)

    def reads_of(self, estate: Estate, store_id: int | None, version: Version) -> Sequence[Read]:
        return ()

    async def do(self, batch: Batch) -> Record:
        left = await erase(batch, batch.versions)

        def record(tx: Tx) -> None:
            for version, error in left.items():
                self.run.counts["failed"] += 1
                self.run.problem(tx, version, None, "failed", f"version {version.number} is {error}")

        return record

    def exit_code(self, tx: Tx) -> int:
        return 3 if self.run.counts["failed"] else 0
