"""The statements that SQLite and PostgreSQL word differently, each behind one name."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from sqlalchemy import Connection, Table, text
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement


def is_sqlite(connection: Connection) -> bool:
    return connection.dialect.name == "sqlite"


def worded(sqlite: str, postgresql: str) -> type[FunctionElement[Any]]:
    """An SQL function with a template for each database. Each uses every argument once, in order."""

    class Worded(FunctionElement[Any]):
        inherit_cache = True

    @compiles(Worded)
    def _(element: Worded, compiler: SQLCompiler, **options: Any) -> str:
        template = sqlite if compiler.dialect.name == "sqlite" else postgresql
        return template.format(*(compiler.process(each, **options) for each in element.clauses))

    return Worded


greatest = worded("max({}, {})", "greatest({}, {})")
position = worded(
    "instr({}, {})", "(SELECT position(part IN whole) FROM (VALUES ({}, {})) AS pair (whole, part))"
)
"""Of some bytes in others, from 1; else 0."""
as_text = worded("CAST({} AS TEXT)", "encode({}, 'escape')")
"""Bytes as a text in which all ASCII but the backslash is itself."""


def _insert(connection: Connection, table: Table) -> Any:
    return import_module(f"sqlalchemy.dialects.{connection.dialect.name}").insert(table)


def insert_new(connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
    """Leave out the rows that a unique index would refuse."""
    if rows:
        connection.execute(_insert(connection, table).on_conflict_do_nothing(), list(rows))


def upsert(
    connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]], merge: Callable[[Any], Mapping[str, Any]]
) -> None:  # fmt: skip
    """Where a row with the same primary key is there, set what `merge` makes of the new row's columns."""
    new = _insert(connection, table).values(list(rows))
    connection.execute(new.on_conflict_do_update(index_elements=table.primary_key, set_=merge(new.excluded)))


def last_id(connection: Connection, table: Table) -> int:
    """The highest id that a table has ever given. It must be one whose ids are never reused."""
    if is_sqlite(connection):
        query = text("SELECT seq FROM sqlite_sequence WHERE name = :name")
    elif table.name == "backlog":  # a sequence would also count what this transaction cannot see
        query = text("SELECT last FROM serial WHERE name = :name")
    else:
        query = text("SELECT pg_sequence_last_value(pg_get_serial_sequence(:name, 'id'))")
    return int(connection.scalar(query, {"name": table.name}) or 0)


def set_last_id(connection: Connection, table: Table, last: int) -> None:
    values = {"name": table.name, "last": last}
    if is_sqlite(connection):
        connection.execute(text("DELETE FROM sqlite_sequence WHERE name = :name"), values)
        connection.execute(text("INSERT INTO sqlite_sequence VALUES (:name, :last)"), values)
    elif last:
        connection.execute(text("SELECT setval(pg_get_serial_sequence(:name, 'id'), :last)"), values)
        connection.execute(text("UPDATE serial SET last = :last WHERE name = :name"), values)


def edition(connection: Connection) -> object:
    """Something that changes whenever anyone else has written to the catalogue."""
    query = "PRAGMA data_version" if is_sqlite(connection) else "SELECT pg_current_snapshot()::text"
    return connection.exec_driver_sql(query).scalar_one()
