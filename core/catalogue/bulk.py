"""Statements about a whole batch. SQLAlchemy's work for each value would cost more than the database's."""

import json
from collections.abc import Collection, Mapping, Sequence
from operator import itemgetter
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, bindparam
from sqlalchemy.types import NullType

from archops.core.catalogue.dialect import is_sqlite, worded

Rows = Sequence[Mapping[str, Any]]

_AS_GIVEN = NullType()
_among_numbers = worded(
    "({} IN (SELECT value FROM json_each({})))", "({} = ANY(translate({}, '[]', '{{}}')::bigint[]))"
)


def among(what: ColumnElement[Any], values: Collection[int] | Collection[bytes]) -> ColumnElement[bool]:
    """`what IN values`. Numbers travel as one JSON array; SQLite's JSON cannot hold bytes."""
    listed = list(values)
    if listed and isinstance(listed[0], int):
        return _among_numbers(what, json.dumps(listed))
    return what.in_(bindparam(None, listed, expanding=True, type_=_AS_GIVEN))


def _arrays(
    connection: Connection, table: Table, names: Sequence[str], rows: Rows
) -> tuple[str, tuple[Any, ...]]:
    """For PostgreSQL: the rows as a table, sent as one array for each column."""
    kinds = [table.c["id" if name == "row" else name].type.compile(connection.dialect) for name in names]
    casts = ", ".join(f"%s::{kind.partition(' COLLATE')[0]}[]" for kind in kinds)
    return f"unnest({casts})", tuple(_array([row[name] for row in rows]) for name in names)


def _array(values: list[Any]) -> str:
    """As PostgreSQL reads one. The driver would take ten times as long to write it."""
    first = next((value for value in values if value is not None), None)
    if isinstance(first, bytes):
        items = ["NULL" if value is None else f"\\\\x{value.hex()}" for value in values]
    elif isinstance(first, str):
        items = [
            "NULL" if value is None else '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
            for value in values
        ]
    else:
        items = [json.dumps(values)[1:-1]]
    return "{" + ",".join(items) + "}"


def insert(connection: Connection, table: Table, rows: Rows) -> None:
    """The rows have the same two or more keys, and plain values: numbers, text, bytes, None."""
    if not rows:
        return
    names = list(rows[0])
    start = f'INSERT INTO "{table.name}" ({", ".join(map(json.dumps, names))})'
    if is_sqlite(connection):
        statement = f"{start} VALUES ({', '.join('?' * len(names))})"
        connection.exec_driver_sql(statement, list(map(itemgetter(*names), rows)))
    else:
        source, arrays = _arrays(connection, table, names, rows)
        connection.exec_driver_sql(f"{start} SELECT * FROM {source}", arrays)


def update(connection: Connection, table: Table, rows: Rows) -> None:
    """Likewise; each row names its id as `row`, and no two the same."""
    if not rows:
        return
    names = [name for name in rows[0] if name != "row"]
    if is_sqlite(connection):
        statement = f'UPDATE "{table.name}" SET {", ".join(f"{name} = ?" for name in names)} WHERE id = ?'
        connection.exec_driver_sql(statement, list(map(itemgetter(*names, "row"), rows)))
    else:
        source, arrays = _arrays(connection, table, [*names, "row"], rows)
        changes = ", ".join(f"{name} = given.{name}" for name in names)
        connection.exec_driver_sql(
            f'UPDATE "{table.name}" SET {changes} FROM {source} AS given ({", ".join(names)}, which) WHERE id = which',
            arrays,
        )
