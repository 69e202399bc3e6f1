"""SQLite's triggers, and what can be done with a catalogue that is a file."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from sqlalchemy import Connection

MOVED = "this catalogue has moved"

_COPY = "INSERT INTO backlog (store_id, version_id) VALUES ({0}.store_id, {0}.version_id);"
_COPIES = (
    "INSERT INTO backlog (store_id, version_id) SELECT store_id, version_id FROM copy WHERE version_id = {0};"
)
_ENTRY = """
    INSERT INTO backlog (store_id, entry_id) SELECT store_id, NEW.id FROM cover WHERE collection_id = NEW.collection_id;
"""
_TRIGGERS = {
    "copy_added AFTER INSERT ON copy": _COPY.format("NEW")
    + "INSERT OR IGNORE INTO cover (collection_id, store_id) VALUES (NEW.collection_id, NEW.store_id);",
    "copy_removed AFTER DELETE ON copy": _COPY.format("OLD"),
    "copy_moved AFTER UPDATE OF key ON copy WHEN NEW.key != OLD.key": _COPY.format("NEW"),
    "version_changed AFTER UPDATE OF superseded_at, mode ON version": _COPIES.format("NEW.id"),
    "digest_added AFTER INSERT ON digest": _COPIES.format("NEW.version_id"),
    "entry_added AFTER INSERT ON tree_entry": _ENTRY,
    "entry_changed AFTER UPDATE ON tree_entry": _ENTRY,
    "cover_added AFTER INSERT ON cover": """
        INSERT INTO backlog (store_id, entry_id)
        SELECT NEW.store_id, id FROM tree_entry WHERE collection_id = NEW.collection_id;
    """,
    "further_digest_fixed BEFORE UPDATE ON digest": "SELECT RAISE(ABORT, 'recorded digests never change');",
}


def watch_changes(connection: Connection) -> None:
    """Have every change that manifests tell of enter the backlog, whichever code makes it.

    A revision that changes these triggers drops the old ones, and calls this again.
    """
    for when, what in _TRIGGERS.items():
        connection.exec_driver_sql(f"CREATE TRIGGER IF NOT EXISTS {when} BEGIN {what} END")


def watch_tombstones(connection: Connection) -> None:
    """The same for tombstones: every store that lists a collection lists all of its."""
    start = "BEGIN INSERT INTO backlog (store_id, tombstone_id) SELECT"
    for when, what in {
        "tombstone_added AFTER INSERT ON tombstone": "store_id, NEW.id FROM cover",
        "cover_takes_tombstones AFTER INSERT ON cover": "NEW.store_id, id FROM tombstone",
    }.items():
        connection.exec_driver_sql(
            f"CREATE TRIGGER IF NOT EXISTS {when} {start} {what} WHERE collection_id = NEW.collection_id; END"
        )


def moved_to(connection: Connection) -> str | None:
    retired = connection.dialect.has_table(connection, "moved_to")
    return connection.exec_driver_sql("SELECT url FROM moved_to").scalar() if retired else None


def retire(connection: Connection, url: str) -> None:
    """Keep every process, even one that has the catalogue open, from doing anything more with it."""
    connection.exec_driver_sql("CREATE TABLE moved_to AS SELECT ? AS url", (url,))
    for table in ("event", "job", "hold", "worker"):
        connection.exec_driver_sql(
            f"CREATE TRIGGER moved_{table} BEFORE INSERT ON {table} BEGIN SELECT RAISE(ABORT, '{MOVED}'); END"
        )
    connection.exec_driver_sql(
        f"CREATE TRIGGER moved BEFORE UPDATE ON job BEGIN SELECT RAISE(ABORT, '{MOVED}'); END"
    )


def fault_in(path: Path) -> str | None:
    """What SQLite finds wrong with a catalogue's file, having read all of it."""
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
            (answer,) = db.execute("PRAGMA integrity_check(1)").fetchone()
    except sqlite3.Error as error:
        answer = str(error)
    return None if answer == "ok" else " ".join(answer.split())


def snapshot(path: Path, copy: Path) -> None:
    """Copy a catalogue as of one moment into a single file, while others go on writing. Raise `OSError`."""
    try:
        with (
            closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as source,
            closing(sqlite3.connect(copy)) as target,
        ):
            source.backup(target)
            target.execute("PRAGMA journal_mode=DELETE")
    except sqlite3.Error as error:
        raise OSError(str(error)) from None


def ask(path: Path, query: str) -> list[Any] | None:
    """The first column of the answer from a file that no engine has open; None if it gives none."""
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True)) as db:
        return [row[0] for row in db.execute(query)]
    return None
