"""What the engine needs of a catalogue, whichever database holds it. One call is one transaction."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import Connection

from archops.core.catalogue import fleet, outward, parts, serving, tables  # noqa: F401  (all are the schema)
from archops.core.errors import Refused

T = TypeVar("T")


class Catalogue(ABC):
    """Transactions that write take turns, so each sees all before it and nothing changes under it."""

    name: str
    """Its file or URL, for messages."""
    read_only: bool
    path: Path | None = None
    """None if a server holds it."""
    shared = False
    """Whether other hosts may be using it."""
    frozen = False
    """Whether it shows a copy, as of its opening."""

    def must_be_writable(self) -> None:
        if self.read_only:
            raise Refused("the archive is open read-only. Leave out --read-only to change it.")

    async def revision(self, archive_id: str) -> str:
        """Raise `Refused` unless it is this archive's catalogue, and of no newer archops."""

        def identify(connection: Connection) -> Any:
            query = "SELECT version_num, archive FROM alembic_version, identity"
            made = connection.dialect.has_table(connection, "identity")
            return connection.exec_driver_sql(query).one() if made else (None, None)

        revision, owner = await self.transact(identify, write=False)
        if owner != archive_id:
            raise Refused(
                f"{self.name} is not this archive's catalogue. Check `id` and `catalogue` in archive.yaml."
            )
        if revision > tables.REVISION:
            raise Refused(f"the catalogue {self.name} was written by a newer archops. Upgrade archops.")
        return str(revision)

    @abstractmethod
    async def transact(self, work: Callable[[Connection], T], *, write: bool) -> T:
        """Run `work` once, in a transaction which no cancellation interrupts once it has begun."""

    @abstractmethod
    async def create(self, archive_id: str) -> None: ...

    @abstractmethod
    async def check(self, archive_id: str) -> None:
        """Make sure that this is the archive's catalogue, and bring its schema up to date."""

    @abstractmethod
    async def snapshot(self, copy: Path) -> None:
        """Write it as of one moment into a new SQLite file, while others go on writing. Raise `OSError`."""

    @abstractmethod
    async def close(self) -> None: ...
