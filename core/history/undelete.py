"""Makes earlier versions current again, as new versions with the same bytes."""

from collections.abc import Sequence

from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Absent, Refused
from archops.core.history import changes, commit, snapshots
from archops.core.history.changes import Change
from archops.core.history.commit import Applied
from archops.core.history.snapshots import LATEST, FileVersion
from archops.core.scope import Scope, Selection
from archops.core.serving.reading import Reader
from archops.core.serving.spool import spool


def wanted(tx: Tx, selection: Selection, number: int | None) -> list[tuple[FileVersion, int]]:
    """Each with the version that is current now, or 0."""
    v, name, within = t.version.c, selection.collection or "", Scope.of(tx, selection.params).within()
    if number is None:
        gone = snapshots.versions(
            tx, name, *within, LATEST, v.superseded_at.is_not(None), limit=changes.MOST + 1
        )
        if not gone or len(gone) > changes.MOST:
            raise Refused(
                f"more than {changes.MOST:,} files are deleted there; name a part."
                if gone
                else "no file is deleted there."
            )
        return [(version, 0) for version in gone]
    if len(selection.paths) != 1:
        raise Refused("a version's number goes with one path.")
    history = snapshots.versions(tx, name, t.file.c.path == Scope.of(tx, selection.params).paths[0])
    if not (found := [version for version in history if version.version == number]):
        raise Absent(f"that file has no version {number}.")
    if found[0].superseded_at is None:
        raise Refused(f"version {number} is the current one already.")
    return [(found[0], history[0].version if history[0].superseded_at is None else 0)]


async def undelete(
    engine: Engine, actor: str, collection: str, paths: Sequence[str | bytes], version: int | None = None
) -> Applied:
    """Bring back the deleted files at or below these paths; or one file's `version`, even over a later one."""
    selection = Selection(None, collection, paths)
    olds = await engine.read(lambda tx: wanted(tx, selection, version))
    async with spool(engine, collection, sum(old.size for old, _ in olds)) as waiting:
        batch = []
        for old, base in olds:
            source = await waiting.take(await (await Reader.of(engine, actor, old)).open())
            batch.append(Change(old.path, source, base, old.mtime_ns, old.mode, old.media_type))
        verb = "undelete" if version is None else f"bring back version {version}"
        return await commit.apply(engine, actor, collection, batch, verb + selection.words * bool(paths))
