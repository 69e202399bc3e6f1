"""The catalogue's schema in PostgreSQL: the tables of `tables`, the triggers of `sqlite`, and procrastinate's."""

from typing import Any

from sqlalchemy import Connection
from sqlalchemy.dialects.postgresql.base import PGTypeCompiler
from sqlalchemy.schema import CreateIndex, CreateTable

from archops.core.catalogue import tables as t


class Types(PGTypeCompiler):
    """As in SQLite, every integer has 64 bits, and text sorts by its bytes."""

    def visit_integer(self, type_: Any, **options: Any) -> str:
        return "BIGINT"

    def visit_string(self, type_: Any, **options: Any) -> str:
        return 'VARCHAR COLLATE "C"' if options.get("type_expression") is not None else "VARCHAR"


_BACKLOG = "INSERT INTO backlog (store_id, {}) SELECT"
_COPY, _ENTRY, _TOMBSTONE = map(_BACKLOG.format, ("version_id", "entry_id", "tombstone_id"))
_NEW, _OLD = (f"REFERENCING {age} TABLE AS changed" for age in ("NEW", "OLD"))
_FIXED = "RAISE integrity_constraint_violation USING MESSAGE = 'recorded digests never change'"
_TRIGGERS = {
    f"copy_added AFTER INSERT ON copy {_NEW}": f"""
        {_COPY} store_id, version_id FROM changed;
        INSERT INTO cover (collection_id, store_id) SELECT DISTINCT collection_id, store_id FROM changed
        ON CONFLICT DO NOTHING""",
    f"copy_removed AFTER DELETE ON copy {_OLD}": f"{_COPY} store_id, version_id FROM changed",
    "copy_moved AFTER UPDATE OF key ON copy FOR EACH ROW WHEN (NEW.key != OLD.key)":
        f"{_COPY} NEW.store_id, NEW.version_id",
    "version_changed AFTER UPDATE OF superseded_at, mode ON version FOR EACH ROW":
        f"{_COPY} store_id, version_id FROM copy WHERE version_id = NEW.id",
    "digest_added AFTER INSERT ON digest FOR EACH ROW":
        f"{_COPY} store_id, version_id FROM copy WHERE version_id = NEW.version_id",
    "entry_changed AFTER INSERT OR UPDATE ON tree_entry FOR EACH ROW":
        f"{_ENTRY} store_id, NEW.id FROM cover WHERE collection_id = NEW.collection_id",
    "tombstone_added AFTER INSERT ON tombstone FOR EACH ROW":
        f"{_TOMBSTONE} store_id, NEW.id FROM cover WHERE collection_id = NEW.collection_id",
    "cover_added AFTER INSERT ON cover FOR EACH ROW": f"""
        {_ENTRY} NEW.store_id, id FROM tree_entry WHERE collection_id = NEW.collection_id;
        {_TOMBSTONE} NEW.store_id, id FROM tombstone WHERE collection_id = NEW.collection_id""",
    f"backlog_added AFTER INSERT ON backlog {_NEW}":
        "UPDATE serial SET last = newest FROM (SELECT max(id) AS newest FROM changed) AS one WHERE newest > last",
    "events_fixed BEFORE UPDATE OR DELETE OR TRUNCATE ON event":
        "RAISE integrity_constraint_violation USING MESSAGE = 'events are append-only'",
    "digest_fixed BEFORE UPDATE OF digest, algorithm, size ON version": _FIXED,
    "further_digest_fixed BEFORE UPDATE ON digest": _FIXED,
}  # fmt: skip


def _script(connection: Connection, statements: str) -> None:
    connection.exec_driver_sql(statements.replace("%", "%%"))


def make_tables(connection: Connection) -> None:
    """Bare, so that they are quick to fill."""
    from procrastinate.schema import SchemaManager

    for table in t.metadata.sorted_tables:
        connection.execute(CreateTable(table))
    _script(
        connection,
        f"""CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY);
        INSERT INTO alembic_version VALUES ('{t.REVISION}');
        CREATE TABLE serial (name VARCHAR PRIMARY KEY, last BIGINT NOT NULL);
        INSERT INTO serial VALUES ('backlog', 0);
        {SchemaManager.get_schema()}""",
    )


def complete(connection: Connection) -> None:
    """Add the indexes and triggers."""
    for table in t.metadata.sorted_tables:
        for index in table.indexes:
            connection.execute(CreateIndex(index))
    for when, what in _TRIGGERS.items():
        name = when.partition(" ")[0]
        _script(
            connection,
            f"""CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {what}; RETURN NULL; END $$;
            CREATE TRIGGER {when} EXECUTE FUNCTION {name}()""",
        )
