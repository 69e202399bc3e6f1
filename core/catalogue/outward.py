"""The tables about what comes from outside the catalogue or goes there: manifests, backups, alerts.

They are part of the schema in `tables`, and a change here needs a revision too.
"""

from typing import Any

from sqlalchemy import Table, event
from sqlmodel import Field

from archops.core.catalogue import sqlite
from archops.core.catalogue.tables import _NEVER_REUSED, Base, _big, _count, _json, _key, metadata


class Backlog(Base, table=True):
    """A change that a store's manifests lack. Triggers add it, in the transaction of the change."""

    __table_args__ = (_NEVER_REUSED,)
    id: int = _key()
    store_id: int = Field(index=True)
    version_id: int | None = _big()
    entry_id: int | None = _big()
    tombstone_id: int | None = _big()


class Cover(Base, table=True):
    """The collections whose links and directories a store's manifests list."""

    collection_id: int = Field(primary_key=True)
    store_id: int = Field(primary_key=True)


class Manifest(Base, table=True):
    """How far one store's manifests have come."""

    store_id: int = Field(primary_key=True)
    segment: int = _count()
    """The number of the last."""
    since: int = _count()
    """The segments from this one on tell the store's whole contents."""
    described: str | None
    """A digest of the settings that they hold."""
    checked_at: float | None
    unlisted: int = _count()
    """Changes to copies since the checksum lists were written."""
    listed_at: float | None
    lists: list[str] | None = _json()


class Digest(Base, table=True):
    """A further digest of a version, taken in a read that also gave the version's own."""

    version_id: int = _big(primary_key=True, foreign_key="version.id")
    algorithm: str = Field(primary_key=True)
    value: bytes
    supplied: bool
    """Whether it came with the file, in a manifest."""


class BagInfo(Base, table=True):
    """The bag-info.txt of a bag that went into a collection."""

    __tablename__ = "bag_info"
    id: int = Field(primary_key=True)
    collection_id: int = Field(foreign_key="collection.id")
    fields: list[Any] = _json()
    """Pairs of label and value, in their order."""


class Backup(Base, table=True):
    """A backup of the catalogue that was read back from a store."""

    id: int = Field(primary_key=True)
    store_id: int = Field(foreign_key="store.id")
    key: bytes
    at: float
    event_id: int = _big()
    """The last event before it was recorded; a later one makes it out of date."""


class Contact(Base, table=True):
    """What one contact of archive.yaml has been told."""

    name: str = Field(primary_key=True)
    event_id: int = _big()
    told: dict[str, Any] = _json()
    """The lost files by collection and the overdue stores, as last told."""
    sent_at: float | None
    attempts: int = _count()
    not_before: float | None
    error: str | None


backlog: Table = metadata.tables["backlog"]
cover: Table = metadata.tables["cover"]
manifest: Table = metadata.tables["manifest"]
digest: Table = metadata.tables["digest"]
bag_info: Table = metadata.tables["bag_info"]
backup: Table = metadata.tables["backup"]
contact: Table = metadata.tables["contact"]

event.listen(metadata, "after_create", lambda _, connection, **__: sqlite.watch_changes(connection))
