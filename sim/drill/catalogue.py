"""A drill's catalogue: the production schema and queries, in memory, one call at a time."""

import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

from anyio.lowlevel import cancel_shielded_checkpoint, checkpoint
from sqlalchemy import Connection, NullPool, create_engine

from archops.core.catalogue import tables as t
from archops.core.catalogue.database import SqliteCatalogue, atomically
from archops.sim.loop import EPOCH

T = TypeVar("T")

_NEW = f"""
    SELECT e.id, e.at - {EPOCH}, e.actor, e.kind, e.severity, e.message, e.job_id, s.name, c.name, e.path
    FROM event AS e LEFT JOIN store AS s ON s.id = e.store_id LEFT JOIN collection AS c ON c.id = e.collection_id
    WHERE e.id > ? ORDER BY e.id
"""

_DATABASES = create_engine(
    "sqlite://", connect_args={"isolation_level": None, "check_same_thread": False}, poolclass=NullPool
)
"""Each connection is a database of its own. They share only their compiled statements."""


class Logged(NamedTuple):
    """An event, with its time in seconds of the drill."""

    id: int
    at: float
    actor: str
    kind: str
    severity: str
    message: str
    job: int | None
    store: str | None
    collection: str | None
    path: bytes | None


class MemoryCatalogue(SqliteCatalogue):
    """A call runs in its caller's thread, so no time passes in it. `logged` hears of each committed event."""

    def __init__(self, logged: Callable[[Logged], None]) -> None:
        self.path, self.read_only, self._logged, self._last = Path(":memory:"), False, logged, 0
        self._memory = _DATABASES.connect()
        self._raw = cast(sqlite3.Connection, self._memory.connection.driver_connection)
        self._raw.execute("PRAGMA foreign_keys=ON")
        self.call(lambda connection: t.metadata.create_all(connection, checkfirst=False), write=True)

    def call(self, work: Callable[[Connection], T], *, write: bool) -> T:
        before = self._raw.total_changes
        result = atomically(self._memory, work, write)
        if write:
            for row in self._raw.execute(_NEW, (self._last,)).fetchall():
                self._last = row[0]
                self._logged(Logged._make(row))
        elif self._raw.total_changes != before:
            raise AssertionError("a read changed the catalogue, so the drill could not be replayed")
        return result

    async def transact(self, work: Callable[[Connection], T], *, write: bool) -> T:
        await checkpoint()
        result = self.call(work, write=write)
        await cancel_shielded_checkpoint()
        return result

    async def check(self, archive_id: str) -> None:
        """It was made a moment ago."""

    async def close(self) -> None:
        self._memory.close()
