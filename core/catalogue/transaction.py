"""One transaction, with the events and totals that must commit with it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

from sqlalchemy import ColumnElement, Connection, CursorResult, Executable, Table, Update, bindparam

from archops.config.files import Config
from archops.core.catalogue import bulk, dialect, spreads
from archops.core.catalogue import tables as t
from archops.core.estate import Estate
from archops.storage.names import printable

Row = Mapping[str, Any]

# A statement that every transaction runs is built once: building it takes longer than running it.
_ESTATE = [table.select().order_by(table.c.id) for table in (t.store, t.collection)]


@cache
def _one_row(table: Table) -> Update:
    return table.update().where(table.c.id == bindparam("row"))


class Tx:
    host: str | None = None
    """This one's id, if the catalogue is shared."""

    def __init__(self, connection: Connection, config: Config, now: float, actor: str, job_id: int | None):
        self.connection, self.config = connection, config
        self.now, self.actor, self.job_id = now, actor, job_id
        self.touched: set[int] = set()
        """Files whose versions or copies changed; their health is counted again at the commit."""
        self._events: list[Row] = []

    def unfit(self, path: bytes) -> str | None:
        """Why the catalogue cannot hold a path. An entry of a PostgreSQL index has room for 2,704 bytes."""
        too_long = self.host and len(path) > 2000
        return (
            "its path is over 2,000 bytes, which a catalogue in PostgreSQL cannot hold" if too_long else None
        )

    def run(self, statement: Executable, **values: Any) -> CursorResult[Any]:
        return self.connection.execute(statement, values)

    def rows(self, statement: Executable) -> Sequence[Any]:
        return self.connection.execute(statement).all()

    def stream(self, statement: Executable) -> Iterator[Any]:
        """The rows of an answer too long to hold in memory."""
        with self.connection.execute(statement, execution_options={"yield_per": 2000}) as result:
            yield from result

    def row(self, statement: Executable) -> Any:
        return self.connection.execute(statement).first()

    def value(self, statement: Executable) -> Any:
        return self.connection.execute(statement).scalar()

    def insert(self, table: Table, rows: Sequence[Row]) -> None:
        bulk.insert(self.connection, table, rows)

    def insert_new(self, table: Table, rows: Sequence[Row]) -> None:
        """Leave out the rows that are there already."""
        dialect.insert_new(self.connection, table, rows)

    def upsert(self, table: Table, rows: Sequence[Row], merge: Callable[[Any], Row]) -> None:
        """Where a row is there already, set what `merge` makes of the new row's columns."""
        dialect.upsert(self.connection, table, rows, merge)

    def update(self, table: Table, rows: Sequence[Row]) -> None:
        """Set columns row by row; each row names its id as `row`."""
        bulk.update(self.connection, table, rows)

    def set(self, table: Table, row: int, **values: Any) -> None:
        if any(isinstance(value, ColumnElement) for value in values.values()):
            self.run(_one_row(table).values(values), row=row)
        else:
            self.run(_one_row(table), row=row, **values)

    @cached_property
    def estate(self) -> Estate:
        """The stores and collections as this transaction first saw them."""
        return Estate(self.config, *map(self.rows, _ESTATE))

    def reread_estate(self) -> None:
        """After a change to a store or a collection that the rest of this transaction must see."""
        vars(self).pop("estate", None)

    def event(
        self,
        kind: str,
        message: str,
        severity: str = "info",
        *,
        store_id: int | None = None,
        collection_id: int | None = None,
        file_id: int | None = None,
        path: bytes | None = None,
    ) -> None:
        self._events.append(
            {
                "at": self.now,
                "actor": self.actor,
                "job_id": self.job_id,
                "kind": kind,
                "severity": severity,
                "message": printable(message),
                "store_id": store_id,
                "collection_id": collection_id,
                "file_id": file_id,
                "path": path,
            }
        )

    def settle(self) -> None:
        """Write the totals and events gathered so far. The commit does this too."""
        if self.touched:
            spreads.recount(self.connection, self.touched)
        self.insert(t.event, self._events)
        self.touched, self._events = set(), []
