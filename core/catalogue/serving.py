"""The tables about history, and about those who use the archive from outside.

They are part of the schema in `tables`, and a change here needs a revision too.
"""

from typing import Any

from sqlalchemy import Index, Table, event
from sqlmodel import Field

from archops.core.catalogue import sqlite
from archops.core.catalogue.tables import Base, _count, _json, _key, metadata


class Snapshot(Base, table=True):
    """What one job did to a collection. Its tree is all that was current at the time `at`."""

    __table_args__ = (Index("snapshot_number", "collection_id", "number", unique=True),)
    id: int = _key()
    collection_id: int = Field(foreign_key="collection.id")
    number: int
    job_id: int | None = Field(index=True)
    at: float
    author: str
    message: str
    added: int = _count()
    changed: int = _count()
    deleted: int = _count()


class Tombstone(Base, table=True):
    """A version that was purged, or whose file moved away, so that a rebuild does not miss it."""

    id: int = _key()
    collection_id: int = Field(foreign_key="collection.id", index=True)
    path: bytes
    number: int
    digest: bytes


class Intent(Base, table=True):
    """A version that a batch under way is adding or deleting, in case its process dies."""

    id: int = _key()
    job_id: int
    collection_id: int = Field(foreign_key="collection.id")
    path: bytes
    plain: bytes
    number: int
    algorithm: str
    digest: bytes


class Token(Base, table=True):
    id: str = Field(primary_key=True)
    name: str
    role: str
    created_at: float
    expires_at: float
    revoked_at: float | None


class Share(Base, table=True):
    collection_id: int = Field(primary_key=True, foreign_key="collection.id")
    name: str = Field(primary_key=True)
    """A user's; or `*`, for all who are signed in."""
    writes: bool


class Note(Base, table=True):
    """One revision of a file's free-form metadata."""

    __table_args__ = (Index("note_revision", "file_uid", "revision", unique=True),)
    id: int = _key()
    file_uid: str
    revision: int
    latest: bool
    at: float
    author: str
    fields: dict[str, Any] = _json()


class Pause(Base, table=True):
    """While there is a row, workers start no job."""

    actor: str = Field(primary_key=True)
    jobs: list[int] = _json()
    """Those that it paused."""


snapshot: Table = metadata.tables["snapshot"]
tombstone: Table = metadata.tables["tombstone"]
intent: Table = metadata.tables["intent"]
token: Table = metadata.tables["token"]
share: Table = metadata.tables["share"]
note: Table = metadata.tables["note"]
pause: Table = metadata.tables["pause"]

event.listen(metadata, "after_create", lambda _, connection, **__: sqlite.watch_tombstones(connection))
