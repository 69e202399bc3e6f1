"""The archive's end of a sync, and the one for an archive on this host."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

from archops.core import holdings
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Absent, Refused
from archops.core.estate import HOSTED
from archops.core.history import commit, snapshots
from archops.core.history.changes import Change
from archops.core.history.snapshots import LATEST, FileVersion
from archops.core.operations.intake import must_not_hold_the_archive
from archops.core.serving.reading import Damaged, Reader
from archops.core.sync.table import Base, There
from archops.storage.contract import Content
from archops.storage.local.mounts import overlap
from archops.storage.names import printable

PAGE = 1000


class End(Protocol):
    collection: str
    archive: str
    algorithm: str
    """The digest that an upload should come with."""
    largest: int | None = None

    async def listing(self) -> dict[bytes, There]: ...

    async def read(self, path: bytes, there: There) -> Content: ...

    async def keeps(self, path: bytes, base: Base) -> bool:
        """Whether these bytes were just read from the file's history. Raise if that cannot be told now."""

    async def apply(self, changes: Sequence[Change], message: str) -> dict[bytes, There]:
        """All or none; give the new versions. Raise `Stale` or `Clash` if either side has changed meanwhile."""


def there_of(file: Mapping[str, Any]) -> There:
    facts = (
        file["algorithm"],
        bytes.fromhex(file["digest"]),
        int(file["size"]),
        file["mtime_ns"],
        file["mode"],
    )
    return There(int(file["version"]), file["superseded_at"] is not None, *facts, file["health"] == "lost")


class Local:
    largest: int | None = None

    def __init__(self, engine: Engine, collection: str, algorithm: str) -> None:
        self._engine, self.collection, self.algorithm = engine, collection, algorithm
        self.archive = engine.config.archive.id

    @classmethod
    async def open(cls, engine: Engine, directory: str, collection: str) -> "Local":
        estate = await engine.estate()
        engine.must_be_writable()
        holdings.check_collection(estate, collection, None)
        must_not_hold_the_archive(engine, directory)
        if collection.startswith(HOSTED):
            raise Refused("these are a peer's copies, which only that peer's archops changes.")
        for view in estate.present():
            if view.settings.location.startswith("/") and overlap(directory, view.settings.location):
                raise Refused(
                    f'{printable(directory)} overlaps store "{view.name}". Sync a directory outside the stores.'
                )
        level = next((c.level_name for c in estate.collections.values() if c.name == collection), "default")
        return cls(engine, collection, estate.config.archive.levels[level].digest)

    async def _versions(self, *conditions: Any, limit: int | None = None) -> list[FileVersion]:
        def look(tx: Tx) -> list[FileVersion]:
            known = any(each.name == self.collection for each in tx.estate.collections.values())
            return snapshots.versions(tx, self.collection, *conditions, limit=limit) if known else []

        return await self._engine.read(look)

    async def listing(self) -> dict[bytes, There]:
        found, after = dict[bytes, There](), b""
        while page := await self._versions(LATEST, t.file.c.path > after, limit=PAGE):
            found |= {file.path: there_of(vars(file)) for file in page}
            after = page[-1].path
        return found

    async def read(self, path: bytes, there: There) -> Content:
        for file in await self._versions(t.file.c.path == path, t.version.c.number == there.version):
            return await (await Reader.of(self._engine, self._engine.around.actor, file)).open()
        raise Absent("it was purged meanwhile.")

    async def keeps(self, path: bytes, base: Base) -> bool:
        v = t.version.c
        for file in await self._versions(
            t.file.c.path == path, v.algorithm == base.algorithm, v.digest == base.digest
        ):
            with suppress(Damaged, Absent):
                await (await Reader.of(self._engine, self._engine.around.actor, file)).verify()
                return True
        return False

    async def apply(self, changes: Sequence[Change], message: str) -> dict[bytes, There]:
        await self._engine.write(lambda tx: holdings.ensure_collection(tx, self.collection, None))
        done = await commit.apply(self._engine, self._engine.around.actor, self.collection, changes, message)
        return {file.path: there_of(vars(file)) for file in done.files}
