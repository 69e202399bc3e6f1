"""How one file is kept: its level and its copies, and a change of level on its owner's word."""

from typing import Any

from archops.config.levels import exact_duration
from archops.core import browse, decisions, holdings
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Refused, unknown
from archops.core.history import renaming
from archops.core.history.snapshots import FileVersion
from archops.core.jobs import dispatch, queue
from archops.core.jobs.queue import Request
from archops.core.operations import replicate
from archops.core.scope import Scope, Selection
from archops.core.serving.access import DEPOSITS, Caller


def facts(tx: Tx, file: FileVersion) -> dict[str, Any]:
    collection = tx.estate.collection(file.collection)
    version = next(
        v for v in browse.facts(tx, file.collection, file.path).versions if v.number == file.version
    )
    places = [
        {"store": c.store, "site": tx.estate.store(c.store).settings.site, "verdict": c.verdict, "good": c.good,
         "checked_at": c.verdict_at}
        for c in version.copies
    ]  # fmt: skip
    return {
        "id": file.id, "collection": file.collection, "level": collection.level_name, "health": file.health,
        "copies": sum(copy.good for copy in version.copies), "copies_asked": collection.level.copies, "places": places,
        "archivable": collection.archivable, "digest": file.digest, "algorithm": file.algorithm,
        "audit_interval": exact_duration(collection.level.audit.every),
        "last_check": max((copy.verdict_at for copy in version.copies), default=None),
    }  # fmt: skip


async def order(engine: Engine, caller: Caller, request: Request) -> int:
    job_id = await engine.write(lambda tx: queue.submit(tx, request, engine.presence.alive), caller.name)
    await dispatch.ensure_worker(engine)
    return job_id


async def change(
    engine: Engine, caller: Caller, file: FileVersion, level: str | None, archivable: bool | None, whole: bool
) -> None:
    """Levels belong to collections. So a deposited file moves to one of its owner's that has what is asked.

    Any other changes with its `whole` collection, or not at all.
    """

    def prepare(tx: Tx) -> str:
        old, levels = tx.estate.collection(file.collection), tx.config.archive.levels
        wanted = level or old.level_name, old.archivable if archivable is None else archivable
        if wanted[0] not in levels:
            raise unknown("level", wanted[0], levels)
        if wanted == (old.level_name, old.archivable):
            return old.name
        if whole:
            decisions.set_collection(tx, old.name, level=level, archivable=archivable)
            return old.name
        if not old.name.startswith(DEPOSITS):
            raise Refused(
                f'this would change all of the collection "{old.name}". If you mean that, add "whole": true.'
            )
        base = Caller(old.owner).own(DEPOSITS)
        for each in tx.estate.collections.values():
            kin = each.owner == old.owner and f"{each.name}@".startswith(f"{base}@")
            if kin and (each.level_name, each.archivable) == wanted:
                return each.name
        holdings.ensure_collection(tx, name := f"{base}@{wanted[0]}{'@archivable' * wanted[1]}", wanted[0])
        decisions.set_collection(tx, name, archivable=wanted[1], owner=old.owner)
        return name

    if (target := await engine.write(prepare, caller.name)) != file.collection:
        await renaming.move(engine, caller.name, file.collection, target, {file.path: file.path})
    selection = Selection(None, target)
    if await engine.read(lambda tx: replicate.wanted(tx, Scope.of(tx, selection.params), automatic=False)):
        await order(engine, caller, await replicate.request(engine, selection))
