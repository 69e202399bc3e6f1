"""Copies a whole catalogue between SQLite and PostgreSQL, row for row, with the same ids."""

import hashlib
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import psycopg
from sqlalchemy import JSON, Connection, NullPool, Table, Text, cast, create_engine, inspect, select
from sqlalchemy.exc import DBAPIError

from archops.core.catalogue import bulk, dialect
from archops.core.catalogue import tables as t
from archops.core.catalogue.database import migrate
from archops.core.errors import CatalogueError

_PAGE = 5000


def storable(text: str) -> str:
    """PostgreSQL's text cannot hold a NUL."""
    return text.replace("\0", "\N{SYMBOL FOR NULL}")


def _pages(connection: Connection, table: Table) -> Iterator[Sequence[Any]]:
    """All rows in the order of their keys, with JSON as its text."""
    columns = [cast(c, Text).label(c.name) if isinstance(c.type, JSON) else c for c in table.c]
    query = select(*columns).order_by(*table.primary_key)
    with connection.execute(query, execution_options={"yield_per": _PAGE}) as result:
        yield from result.partitions()


def _digest(rows: Sequence[Any], into: Any) -> None:
    into.update(ascii([[storable(v) if type(v) is str else v for v in row] for row in rows]).encode())


def copy(source: Connection, target: Connection, *, verify: bool) -> dict[str, int]:
    """Into empty tables without triggers. Give the rows of each. With `verify`, read them all back."""
    counts = {}
    known = {*t.metadata.tables, "alembic_version"}
    if dialect.is_sqlite(source) and (strange := set(inspect(source).get_table_names()) - known):
        raise CatalogueError(f'the table "{min(strange)}" is not of archops, and would be left behind.')
    for table in t.metadata.sorted_tables:
        names, sent, found, counts[table.name] = table.c.keys(), hashlib.sha256(), hashlib.sha256(), 0
        for rows in _pages(source, table):
            bulk.insert(target, table, [dict(zip(names, row, strict=True)) for row in rows])
            counts[table.name] += len(rows)
            if verify:
                _digest(rows, sent)
        for rows in _pages(target, table) if verify else ():
            _digest(rows, found)
        if sent.digest() != found.digest():
            raise CatalogueError(f'the table "{table.name}" reads back differently. Nothing was changed.')
        if table.dialect_options["sqlite"]["autoincrement"]:
            dialect.set_last_id(target, table, dialect.last_id(source, table))
        elif "id" in table.c and table.autoincrement_column is table.c.id and not dialect.is_sqlite(target):
            last = source.scalar(select(table.c.id).order_by(table.c.id.desc()).limit(1))
            dialect.set_last_id(target, table, last or 0)
    return counts


def to_sqlite(conninfo: str, path: Path) -> None:
    """Raise `OSError`."""
    server = create_engine(
        "postgresql+psycopg://", creator=lambda: psycopg.connect(conninfo, client_encoding="UTF8"),
        poolclass=NullPool, isolation_level="REPEATABLE READ", use_native_hstore=False,
    )  # fmt: skip
    file = create_engine("sqlite://", creator=lambda: sqlite3.connect(path), poolclass=NullPool)
    try:
        with server.begin() as source, file.begin() as target:
            target.exec_driver_sql("PRAGMA journal_mode=OFF")
            migrate(target)
            triggers = target.exec_driver_sql(
                "SELECT name, sql FROM sqlite_master WHERE type = 'trigger'"
            ).all()
            for name, _ in triggers:
                target.exec_driver_sql(f"DROP TRIGGER {name}")
            copy(source, target, verify=False)
            for _, statement in triggers:
                target.exec_driver_sql(statement)
    except (DBAPIError, psycopg.Error) as error:
        raise OSError(str(getattr(error, "orig", error)).partition("\n")[0]) from None
