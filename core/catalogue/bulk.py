"""Statements about a whole batch. SQLAlchemy's work for each value would cost more than SQLite's."""

import json
from collections.abc import Collection, Mapping, Sequence
from operator import itemgetter
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, bindparam, column, func, select
from sqlalchemy.types import String

_AS_GIVEN = String()
"""A type that leaves values as they are."""


def among(what: ColumnElement[Any], values: Collection[int] | Collection[bytes]) -> ColumnElement[bool]:
    """`what IN values`. Numbers travel as one JSON array; SQLite's JSON cannot hold bytes."""
    listed = list(values)
    if listed and isinstance(listed[0], int):
        return what.in_(select(column("value")).select_from(func.json_each(json.dumps(listed))))
    return what.in_(bindparam(None, listed, expanding=True, type_=_AS_GIVEN))


def insert(connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
    """The rows have the same two or more keys, and values that SQLite takes as they are."""
    if rows:
        names = list(rows[0])
        statement = f'INSERT INTO "{table.name}" ({", ".join(names)}) VALUES ({", ".join("?" * len(names))})'
        connection.exec_driver_sql(statement, list(map(itemgetter(*names), rows)))


def update(connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
    """Likewise; each row names its id as `row`."""
    if rows:
        names = [name for name in rows[0] if name != "row"]
        statement = f'UPDATE "{table.name}" SET {", ".join(f"{name} = ?" for name in names)} WHERE id = ?'
        connection.exec_driver_sql(statement, list(map(itemgetter(*names, "row"), rows)))
