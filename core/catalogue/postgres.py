"""A catalogue in PostgreSQL, which several hosts can share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import anyio
import psycopg
from psycopg.adapt import Buffer, Dumper, Loader
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from sqlalchemy import Connection, NullPool
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from archops.core.catalogue import postgres_schema, transplant
from archops.core.catalogue import tables as t
from archops.core.catalogue.contract import Catalogue
from archops.core.errors import CatalogueAway, CatalogueError, CatalogueLost, Refused

T = TypeVar("T")

_OLDEST = 14
_TURN = int.from_bytes(b"archops")
"""The advisory lock under which transactions write."""
_STALL = 20
"""Seconds for which a process may leave the server waiting while it has that lock."""
_CONNECTION = {
    "application_name": "archops", "connect_timeout": "10", "keepalives_idle": "10", "keepalives_interval": "5",
    "keepalives_count": "3", "tcp_user_timeout": "25000",
}  # fmt: skip
_SESSION = """
    SET client_encoding = 'UTF8'; SET jit = off; SET random_page_cost = 1.1; SET enable_seqscan = off;
    SET statement_timeout = 0; SET extra_float_digits = 1;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""  # the queries are written for their indexes, and a table may have grown a thousandfold since its statistics
_BEGIN = {
    False: "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
    True: f"""
        BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '{_STALL}s';
        SET LOCAL lock_timeout = '2s'; SELECT pg_advisory_xact_lock({_TURN}); SET LOCAL lock_timeout = 0
    """,
}
_END_THE_STALLED = f"""
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND (classid::bigint << 32 | objid::bigint) = {_TURN}
        AND datname = current_database() AND usename = current_user AND query NOT LIKE 'COPY%%'
        AND wait_event_type = 'Client' AND state_change < now() - interval '{_STALL}s'
"""  # the time-out above does not cover a process that stopped in the middle of a statement
_PERMANENT = (
    "does not exist",
    "authentication failed",
    "pg_hba.conf",
    "no password supplied",
    "permission denied",
)


class _Text(Dumper):
    def dump(self, obj: str) -> bytes:
        return transplant.storable(obj).encode()


class _Sum(Loader):
    def load(self, data: Buffer) -> float:
        text = bytes(data)
        return float(text) if b"." in text else int(text)


def conninfo(url: str) -> str:
    """A URL as the driver takes it. Raise `Refused`, without repeating the URL, which may hold a secret."""
    try:
        given = conninfo_to_dict("postgresql://" + url.partition("://")[2])
    except (psycopg.Error, UnicodeError):
        raise Refused(
            "the catalogue's URL cannot be read. Write it like postgresql://user@host:5432/name."
        ) from None
    # A password with a "/" in it is read as a port and the start of a name.
    if given.keys() & {"password", "sslpassword"} or re.match(
        r"[^/@]*:[^/@]*/[^?]*@", url.partition("://")[2]
    ):
        raise Refused(
            "the catalogue's URL must not hold a password. Keep that in ~/.pgpass, or in $PGPASSWORD."
        )
    if not given.keys() & {"dbname", "service"}:
        raise Refused(
            "the catalogue's URL names no database. Write it like postgresql://user@host:5432/name."
        )
    return make_conninfo("", **{**_CONNECTION, **given})


def _cause(error: BaseException) -> str:
    first = str(getattr(error, "orig", error)).strip().partition("\n")[0]
    return first.rpartition("FATAL:")[2].removeprefix("connection failed:").strip().rstrip(".")


class PostgresCatalogue(Catalogue):
    """Has one connection that writes and one that reads. It waits `patience` seconds for a server that is away."""

    shared = True

    def __init__(self, url: str, patience: float, *, read_only: bool = False) -> None:
        self.conninfo, self.name, self.read_only = conninfo(url), url, read_only
        self._patience, self._met = patience, False
        self._engine = create_async_engine(
            "postgresql+psycopg://", async_creator=self._connect, poolclass=NullPool,
            isolation_level="AUTOCOMMIT", use_native_hstore=False,
        )  # fmt: skip
        dialect = self._engine.dialect
        dialect.type_compiler_instance = postgres_schema.Types(dialect)
        self._locks = {True: anyio.Lock(), False: anyio.Lock()}
        self._connections: dict[bool, AsyncConnection] = {}

    async def _connect(self) -> psycopg.AsyncConnection[Any]:
        connection = await psycopg.AsyncConnection.connect(
            self.conninfo, autocommit=True, prepare_threshold=None
        )
        connection.adapters.register_dumper(str, _Text)
        connection.adapters.register_loader("numeric", _Sum)
        try:
            await connection.execute(_SESSION)
        except BaseException:
            await connection.close()
            raise
        return connection

    async def transact(self, work: Callable[[Connection], T], *, write: bool) -> T:
        if write:
            self.must_be_writable()
        async with self._locks[write]:
            away_since = None
            while True:
                with anyio.CancelScope(shield=True):
                    try:
                        if await self._begin(write):
                            break
                        away_since = None
                    except (DBAPIError, psycopg.Error) as error:
                        await self._drop(write)
                        away_since = away_since or anyio.current_time()
                        if not self._met or anyio.current_time() > away_since + self._patience:
                            raise self._unreachable(error) from None
                await anyio.sleep(0.1)
            with anyio.CancelScope(shield=True):
                return await self._finish(work, write)
        raise AssertionError("a shielded scope is never cancelled")

    async def _begin(self, write: bool) -> bool:
        """False if it is still another's turn to write."""
        if write not in self._connections:
            self._connections[write] = await self._engine.connect()
            self._met = True
        connection = self._connections[write]
        try:
            await connection.exec_driver_sql(_BEGIN[write])
        except DBAPIError as error:
            if not isinstance(error.orig, psycopg.errors.LockNotAvailable):
                raise
            await connection.rollback()
            await connection.exec_driver_sql(_END_THE_STALLED)
            return False
        return True

    async def _finish(self, work: Callable[[Connection], T], write: bool) -> T:
        connection = self._connections[write]
        try:
            result = await connection.run_sync(work)
            await connection.commit()
        except BaseException as error:
            lost = connection.invalidated
            try:
                await connection.rollback()
            except (DBAPIError, psycopg.Error):
                lost = True
            if lost:
                await self._drop(write)
            if isinstance(error, DBAPIError | psycopg.Error):
                self._explain(error, lost)
            raise
        return result

    def _explain(self, error: Exception, lost: bool) -> None:
        start, end = f"the catalogue {self.name}", f"{_cause(error)}.\nNo stored file was harmed."
        if lost:
            raise CatalogueLost(f"{start} stopped answering: {end}") from None
        state = getattr(getattr(error, "orig", error), "sqlstate", None) or ""
        if state.startswith(
            ("25", "42501", "53", "54", "57", "58", "XX")
        ):  # the server's trouble, not a statement's
            raise CatalogueError(f"{start} could not do its part: {end}") from None

    def _unreachable(self, error: Exception) -> Exception:
        permanent = not self._met and any(words in _cause(error) for words in _PERMANENT)
        kind = Refused if permanent else CatalogueAway
        return kind(
            f"the catalogue {self.name} cannot be used: {_cause(error)}.\n"
            "No stored file was harmed. Check the URL, and that PostgreSQL is running."
        )

    async def _drop(self, write: bool) -> None:
        if connection := self._connections.pop(write, None):
            await connection.invalidate()
            await connection.close()

    async def fill(self, content: Callable[[Connection], T]) -> T:
        """Make the schema in an empty database, with what `content` puts in its tables. All or nothing."""

        def build(connection: Connection) -> T:
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            version, encoding, tables = connection.exec_driver_sql(
                "SELECT current_setting('server_version_num')::int / 10000, current_setting('server_encoding'),"
                " (SELECT count(*) FROM pg_tables WHERE schemaname = current_schema())"
            ).one()
            if version < _OLDEST:
                raise Refused(f"{self.name} is PostgreSQL {version}; the catalogue needs {_OLDEST} or later.")
            if encoding not in ("UTF8", "SQL_ASCII"):
                raise Refused(
                    f"{self.name} has the encoding {encoding}. Make it with: createdb -E UTF8 -T template0"
                )
            if tables:
                raise Refused(
                    f"{self.name} has tables already, and was left alone. Name an empty database.\n"
                    "To use its archive from this host, copy archive.yaml and stores/ here."
                )
            postgres_schema.make_tables(connection)
            result = content(connection)
            postgres_schema.complete(connection)
            return result

        try:
            return await self.transact(build, write=True)
        except CatalogueError as error:
            raise Refused(str(error)) from None

    async def create(self, archive_id: str) -> None:
        await self.fill(lambda connection: connection.execute(t.identity.insert().values(archive=archive_id)))

    async def check(self, archive_id: str) -> None:
        if await self.revision(archive_id) != t.REVISION:
            raise Refused(
                f"the catalogue {self.name} was written by an earlier archops. Run that version here too."
            )

    async def snapshot(self, copy: Path) -> None:
        await anyio.to_thread.run_sync(transplant.to_sqlite, self.conninfo, copy)

    async def close(self) -> None:
        with anyio.CancelScope(shield=True):
            for write in (True, False):
                await self._drop(write)
