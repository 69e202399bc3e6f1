"""Moves an archive's catalogue from its SQLite file into PostgreSQL."""

import sqlite3
from contextlib import suppress
from pathlib import Path

import anyio
from sqlalchemy import Connection, NullPool, create_engine
from sqlalchemy.exc import OperationalError

from archops.config import document, files
from archops.config.schema import on_a_server
from archops.core.catalogue import sqlite
from archops.core.catalogue import tables as t
from archops.core.catalogue.database import catalogue_at
from archops.core.engine import Engine
from archops.core.errors import Busy, CatalogueError, Refused
from archops.core.fleet import hosts
from archops.core.jobs import queue
from archops.core.surroundings import Surroundings


async def move(directory: Path, url: str, around: Surroundings) -> tuple[dict[str, int], Path]:
    """Give the rows of each table, and where the file is kept. Until all is read back, nothing changes."""
    if not on_a_server(url):
        raise Refused("a catalogue moves to PostgreSQL. Write its URL like postgresql://user@host/name.")
    target = catalogue_at(directory, url)
    from archops.core.catalogue import transplant
    from archops.core.catalogue.postgres import PostgresCatalogue

    assert isinstance(target, PostgresCatalogue)
    async with Engine.open(directory, around) as engine:
        if not (path := engine.catalogue.path):
            raise Refused(f"the catalogue is in PostgreSQL already: {engine.catalogue.name}")
    settings = engine.directory / files.ARCHIVE_FILE
    text = files.with_catalogue(document.read_text(settings), url)

    def fill(connection: Connection) -> dict[str, int]:
        counts = transplant.copy(source, connection, verify=True)
        bound = t.job.update().where(t.job.c.state.in_(queue.OPEN), t.job.c.kind.not_in(queue.SHARED))
        connection.execute(bound.values(host=hosts.identity(engine.directory)))
        message = f"the catalogue moved to {url}, and all its {sum(counts.values()):,} rows were read back"
        facts = {"at": around.clock.now(), "actor": around.actor, "kind": "catalogue", "severity": "info"}
        connection.execute(t.event.insert().values(**facts, message=message))
        return counts

    file = create_engine(
        "sqlite://", creator=lambda: sqlite3.connect(path, isolation_level=None), poolclass=NullPool
    )
    with file.connect() as source:
        try:
            source.exec_driver_sql("BEGIN IMMEDIATE")
        except OperationalError:
            raise Busy("another program is writing to the catalogue. Nothing was changed.") from None
        if any(engine.presence.alive(each.name) for each in engine.directory.glob("run/*")):
            raise Busy("a worker or a job is running. Stop it first. Nothing was changed.")
        with anyio.CancelScope(shield=True):  # a stop after the copy would leave two live catalogues
            try:
                counts = await target.fill(fill)
                sqlite.retire(source, url)
                source.commit()
                files.write(settings, text)
                with suppress(CatalogueError):
                    await target.transact(
                        lambda connection: connection.exec_driver_sql("ANALYZE"), write=True
                    )
            finally:
                await target.close()
    return counts, path
