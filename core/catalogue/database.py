"""Opens an archive's catalogue; by default, an SQLite file."""

import sqlite3
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote_from_bytes

import aiosqlite
import anyio
from sqlalchemy import Connection, NullPool
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from archops.config.schema import ArchiveSettings, on_a_server
from archops.core import extras
from archops.core.catalogue import sqlite
from archops.core.catalogue import tables as t
from archops.core.catalogue.contract import Catalogue
from archops.core.errors import CatalogueError, Refused
from archops.storage.local.mounts import NETWORK, whereabouts

T = TypeVar("T")

_RECOVER = "Bring it back with `archops backup restore --replace`, or else `archops rebuild --replace`"
_CAUSES = {
    "SQLITE_BUSY": "is locked by another program. Wait, or find the program with: fuser -v {path}",
    "SQLITE_FULL": "is on a full disk. Free some room there, and run the command again",
    "SQLITE_READONLY": "is read-only. Check its permissions, and how its disk is mounted",
    "SQLITE_CANTOPEN": "cannot be opened. Check its directory's permissions, and that its disk is writable",
    "SQLITE_IOERR": "gave an I/O error. Check whether its disk is full or failing",
    "SQLITE_CORRUPT": f"is damaged. {_RECOVER}",
    "SQLITE_NOTADB": f"is not a database. {_RECOVER}",
}


def locate(directory: Path, url: str | None) -> Path:
    """The catalogue's file. Raise `Refused` for a place where SQLite's locks cannot be trusted."""
    if url and not url.startswith("sqlite:///"):
        raise Refused(
            "a catalogue's URL is written like sqlite:////var/lib/archops.db, or postgresql://user@host/name."
        )
    path = directory / (url.removeprefix("sqlite:///") if url else "catalogue.db")
    if (filesystem := whereabouts(path).filesystem) in NETWORK:
        raise Refused(
            f"the catalogue {path} is on a network file system ({filesystem}), where it can be corrupted.\n"
            "Keep it on a local disk: use `init --catalogue sqlite:////PATH`, or `catalogue:` in archive.yaml."
        )
    return path


def catalogue_at(
    directory: Path, url: str | None, patience: float = 15, *, read_only: bool = False
) -> Catalogue:
    if url and on_a_server(url):
        for module in ("psycopg", "procrastinate"):
            extras.must_have(module, "postgresql")
        from archops.core.catalogue.postgres import PostgresCatalogue

        return PostgresCatalogue(url, patience, read_only=read_only)
    return SqliteCatalogue(locate(directory, url), patience, read_only=read_only)


def open_catalogue(directory: Path, settings: ArchiveSettings, read_only: bool) -> Catalogue:
    return catalogue_at(directory, settings.catalogue, settings.lock_timeout, read_only=read_only)


def atomically(connection: Connection, work: Callable[[Connection], T], write: bool) -> T:
    try:
        connection.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")
        result = work(connection)
        connection.commit()
    except BaseException:
        connection.rollback()
        raise
    return result


_opening: ContextVar["SqliteCatalogue"] = ContextVar("opening")
_FILES = create_async_engine(
    "sqlite+aiosqlite://", async_creator=lambda: _opening.get()._connect(), poolclass=NullPool
)
"""One for all catalogues, which so share their compiled statements."""


class SqliteCatalogue(Catalogue):
    """Has one connection that writes and one that reads, so a screen never waits for a job."""

    path: Path
    _retired: str | None = None
    _scratch: tempfile.TemporaryDirectory[str] | None = None

    def __init__(self, path: Path, lock_timeout: float, *, read_only: bool = False) -> None:
        self.path, self.name, self.read_only = path, str(path), read_only
        self._file, self._lock_timeout = path, lock_timeout
        self._mode = "ro" if read_only else "rw"
        self._locks = {True: anyio.Lock(), False: anyio.Lock()}
        self._connections: dict[bool, AsyncConnection] = {}

    async def _connect(self) -> aiosqlite.Connection:
        uri = f"file:{quote_from_bytes(bytes(self._file))}?mode={self._mode}"
        connection = await aiosqlite.connect(uri, uri=True, timeout=self._lock_timeout, isolation_level=None)
        try:
            await connection.executescript(
                "PRAGMA synchronous=FULL; PRAGMA foreign_keys=ON; PRAGMA cache_size=-16000;"
                "PRAGMA wal_autocheckpoint=8000; PRAGMA journal_size_limit=67108864;"
                + ("PRAGMA journal_mode=WAL;" if self._mode == "rwc" else "")
            )
        except BaseException:
            await connection.close()
            raise
        return connection

    @asynccontextmanager
    async def _explained(self) -> AsyncIterator[None]:
        try:
            yield
        except (DBAPIError, sqlite3.Error) as error:
            name: str = getattr(getattr(error, "orig", error), "sqlite_errorname", "")
            cause = _CAUSES.get("_".join(name.split("_")[:2]))
            if sqlite.MOVED in str(error):
                cause = "has moved to PostgreSQL. Start this program again"
            if cause is None:
                raise
            raise CatalogueError(
                f"the catalogue {self.path} {cause.format(path=self.path)}.\nNo stored file was harmed."
            ) from None

    async def transact(self, work: Callable[[Connection], T], *, write: bool) -> T:
        if write:
            self.must_be_writable()
        if self._retired:
            raise CatalogueError(self._retired)
        async with self._locks[write], self._explained():
            with anyio.CancelScope(shield=True):
                if write not in self._connections:
                    opening = _opening.set(self)
                    try:
                        self._connections[write] = await _FILES.connect()
                    finally:
                        _opening.reset(opening)
                return await self._connections[write].run_sync(atomically, work, write)
        raise AssertionError("a shielded scope is never cancelled")

    async def create(self, archive_id: str) -> None:
        def build(connection: Connection) -> None:
            migrate(connection)
            connection.execute(t.identity.insert().values(archive=archive_id))

        self._mode = "rwc"
        await self.transact(build, write=True)

    async def check(self, archive_id: str) -> None:
        if not self.path.exists():
            raise Refused(
                f"the catalogue {self.path} is missing. The stores were not touched.\n"
                "Is its disk mounted? If it is lost: `archops backup restore`, or else `archops rebuild`."
            )
        revision = await self.revision(archive_id)
        if url := await self.transact(sqlite.moved_to, write=False):
            self._retired = (
                f"the catalogue {self.path} has moved to {url}, and the file is out of date.\n"
                "Start this program again, with that as `catalogue` in archive.yaml.\n"
                "If that database is lost: archops backup restore --replace"
            )
            raise Refused(self._retired)
        if revision < t.REVISION and self.read_only:
            await self._read_from_an_upgraded_copy()
        elif revision < t.REVISION:
            await self.transact(lambda connection: self._upgrade(connection, revision), write=True)

    async def _read_from_an_upgraded_copy(self) -> None:
        await self.close()
        self._scratch = tempfile.TemporaryDirectory(prefix="archops-catalogue-")
        copy = SqliteCatalogue(Path(self._scratch.name, self.path.name), self._lock_timeout)
        try:
            await self.snapshot(copy.path)
            await copy.transact(migrate, write=True)
        except OSError as error:
            raise Refused(
                f"the catalogue {self.path} is of an earlier archops, and no upgraded copy can be made: {error}.\n"
                "Run `archops status` once without --read-only."
            ) from None
        finally:
            await copy.close()
        self._file, self.frozen = copy.path, True

    async def snapshot(self, copy: Path) -> None:
        await anyio.to_thread.run_sync(sqlite.snapshot, self.path, copy)

    def _upgrade(self, connection: Connection, revision: str) -> None:
        backup = self.path.with_name(f"{self.path.name}.revision-{revision}")
        if connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar() == revision:
            source, target = sqlite3.connect(self.path), sqlite3.connect(backup)
            try:
                source.backup(target)  # our write lock keeps it still
            finally:
                source.close()
                target.close()
            migrate(connection)

    async def close(self) -> None:
        with anyio.CancelScope(shield=True):
            while self._connections:
                await self._connections.popitem()[1].close()
        if self._scratch:
            self._scratch.cleanup()


def migrate(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("revisions")).replace("%", "%%"))
    command.upgrade(config, "head")
