"""The catalogue's schema. A change here needs a revision in revisions/versions/."""

from typing import Any

from sqlalchemy import JSON, BigInteger, Index, Integer, Table, text
from sqlalchemy.orm import registry
from sqlmodel import Field, SQLModel

REVISION = "0005"

_ID = BigInteger().with_variant(Integer, "sqlite")  # only INTEGER is SQLite's own row id
_NEVER_REUSED = {"sqlite_autoincrement": True}


def _key() -> Any:
    return Field(primary_key=True, sa_type=_ID)


def _big(**more: Any) -> Any:
    return Field(sa_type=BigInteger, **more)


def _count() -> Any:
    return _big(sa_column_kwargs={"server_default": "0"})


def _json() -> Any:
    return Field(sa_type=JSON)


def _only(condition: str) -> dict[str, Any]:
    return {"sqlite_where": text(condition), "postgresql_where": text(condition)}


class Base(SQLModel, registry=registry()):
    """Has its own metadata, so a program's own SQLModel tables never mix with these."""

    model_config = {"defer_build": True}  # rows go in and out through Core


class Identity(Base, table=True):
    archive: str = Field(primary_key=True)
    policy: str | None
    """Where hosts share the catalogue: a digest of the configuration that is in force."""


class Store(Base, table=True):
    """What has been seen and decided about a store. Its settings are in stores/NAME.yaml."""

    id: int = Field(primary_key=True)
    uid: str = Field(unique=True)
    name: str
    mode: str
    suspect: str | None
    suspect_since: float | None
    cleared_at: float | None
    unreachable: str | None
    unreachable_since: float | None
    total: int | None = _big()
    free: int | None = _big()


class Collection(Base, table=True):
    id: int = Field(primary_key=True)
    name: str = Field(unique=True)
    owner: str
    level: str
    archivable: bool
    created_at: float
    changed_at: float
    copies_asked: int
    """What its level asked for when a job or the worker last looked, to notice a lowered level."""


class Spread(Base, table=True):
    """The totals of all that lies in the same stores with the same verdicts (see `health`)."""

    __table_args__ = (Index("spread_pattern", "collection_id", "pattern", unique=True),)
    id: int = Field(primary_key=True)
    collection_id: int = Field(foreign_key="collection.id")
    pattern: str
    files: int = _count()
    file_bytes: int = _count()
    versions: int = _count()
    version_bytes: int = _count()


class File(Base, table=True):
    __table_args__ = (Index("file_path", "collection_id", "path", unique=True), _NEVER_REUSED)
    id: int = _key()
    uid: str = Field(index=True)
    collection_id: int = Field(foreign_key="collection.id")
    path: bytes
    spread_id: int | None = Field(index=True)
    size: int = _count()
    """Of its latest version, as counted in its spread."""
    seen_mtime_ns: int | None = _big()
    seen_ctime_ns: int | None = _big()
    """With `seen_mtime_ns`: the source as the last ingest saw it."""


class Version(Base, table=True):
    __table_args__ = (Index("version_number", "file_id", "number", unique=True), _NEVER_REUSED)
    id: int = _key()
    file_id: int = _big(foreign_key="file.id")
    number: int
    size: int = _big()
    algorithm: str
    digest: bytes = Field(index=True)
    mtime_ns: int | None = _big()
    mode: int | None
    created_at: float
    superseded_at: float | None
    job_id: int | None
    spread_id: int | None = Field(index=True)
    media_type: str | None
    """As its uploader gave it."""


class Copy(Base, table=True):
    __table_args__ = (
        Index("copy_version", "version_id", "store_id", unique=True),
        Index("copy_key", "store_id", "key", unique=True),
        Index("copy_folded", "store_id", "folded", unique=True, **_only("folded IS NOT NULL")),
        Index("copy_due", "store_id", "collection_id", "verdict_at"),
        Index("copy_bad", "store_id", "bad_at", **_only("bad_at IS NOT NULL")),
        Index("copy_unchecked", "store_id", "collection_id", **_only("unchecked IS NOT NULL")),
        _NEVER_REUSED,
    )
    id: int = _key()
    version_id: int = _big(foreign_key="version.id")
    store_id: int = Field(foreign_key="store.id")
    collection_id: int
    key: bytes
    folded: bytes | None
    """The key as a case-blind store compares it; None in other stores."""
    moving_to: bytes | None
    """Set from just before a rename until it is recorded; the bytes are at either key."""
    verdict: str
    verdict_at: float
    audit_job: int | None
    bad_at: float | None
    """When it was last found to have gone bad. A repair keeps it, so that a dying store shows."""
    unchecked: str | None
    unchecked_at: float | None
    unreadable: int = _count()
    """Checks in a row that could not read it."""
    retiring: bool
    mtime_ns: int | None = _big()
    place: int | None = _big()
    stamp: int = _count()
    """Raised by every change but a repeated `ok`, so that a stale finding can be told."""


class TreeEntry(Base, table=True):
    """A symbolic link, or (with no target) a directory."""

    __tablename__ = "tree_entry"
    __table_args__ = (Index("tree_entry_path", "collection_id", "path"),)
    id: int = _key()
    collection_id: int = Field(foreign_key="collection.id")
    path: bytes
    target: bytes | None
    mtime_ns: int | None = _big()
    mode: int | None
    created_at: float
    superseded_at: float | None


class Job(Base, table=True):
    __table_args__ = (_NEVER_REUSED,)
    id: int = Field(primary_key=True)
    kind: str
    title: str
    params: dict[str, Any] = _json()
    state: str = Field(index=True)
    actor: str
    automatic: bool
    priority: int
    bwlimit: int | None = _big()
    concurrency: int | None
    holder: str | None
    lease_until: float | None
    created_at: float
    started_at: float | None
    finished_at: float | None
    not_before: float | None
    waits_for: str | None
    attempts: int = _count()
    planned: bool
    counts: dict[str, int] = _json()
    steps: dict[str, int] = _json()
    details: dict[str, Any] = _json()
    exit_code: int | None
    host: str | None
    """The only one that can do it, where hosts share the catalogue."""
    worker: str | None
    """The one that holds it, if that is no command."""


class Lane(Base, table=True):
    """A job's queue for one store, or for none in particular."""

    id: int = Field(primary_key=True)
    job_id: int = Field(foreign_key="job.id", index=True)
    store_id: int | None
    items: int = _count()
    items_done: int = _count()
    bytes: int = _count()
    bytes_done: int = _count()
    bytes_running: int = _count()
    running: int = _count()
    rates: list[int] = _json()
    """Bytes a second over the last pulses."""
    waits_for: str | None


class Item(Base, table=True):
    """Work still to do, in the order of its id: a version, or a path to ingest."""

    __table_args__ = (_NEVER_REUSED,)
    id: int = _key()
    lane_id: int = Field(index=True)
    version_id: int | None = _big()
    path: bytes | None
    size: int = _big()


class Hold(Base, table=True):
    """The names that one batch may change. It is void once its holder is known dead."""

    __table_args__ = (Index("hold_batch", "holder", "batch", unique=True),)
    id: int = _key()
    job_id: int
    holder: str
    batch: int
    names: bytes


class Problem(Base, table=True):
    id: int = _key()
    job_id: int = Field(foreign_key="job.id", index=True)
    collection_id: int | None
    path: bytes
    store_id: int | None
    verdict: str
    reason: str


class Event(Base, table=True):
    __table_args__ = (
        Index("event_file", "file_id", **_only("file_id IS NOT NULL")),
        Index("event_notable", "id", **_only("file_id IS NULL OR severity != 'info'")),
    )
    id: int = _key()
    at: float
    actor: str
    kind: str
    severity: str
    message: str
    job_id: int | None
    store_id: int | None
    collection_id: int | None
    file_id: int | None = _big()
    path: bytes | None


class Traffic(Base, table=True):
    """Bytes that a job moved in one minute: to and from a store, or (store 0) as its progress."""

    store_id: int = Field(primary_key=True)
    minute: int = Field(primary_key=True)
    job_id: int = Field(primary_key=True)
    bytes: int = _big()


class Trend(Base, table=True):
    """The archive's totals at the end of each hour in which a job ended."""

    hour: int = Field(primary_key=True)
    files: int = _big()
    bytes: int = _big()
    endangered: int = _big()
    """Files at risk or lost."""
    worst: int = _big()
    """The most that `endangered` was within the hour."""


class Worker(Base, table=True):
    holder: str = Field(primary_key=True)
    host: str
    pid: int
    started_at: float
    stores: list[str] = _json()
    version: str | None
    reaches: list[int] | None = _json()
    """Like `lease_until`, only where hosts share the catalogue."""
    lease_until: float | None


NOTABLE = text("(file_id IS NULL OR severity != 'info')")
"""The condition of the index `event_notable`, which SQLite uses only for these very words."""

metadata = Base.metadata
identity: Table = metadata.tables["identity"]
store: Table = metadata.tables["store"]
collection: Table = metadata.tables["collection"]
spread: Table = metadata.tables["spread"]
file: Table = metadata.tables["file"]
version: Table = metadata.tables["version"]
copy: Table = metadata.tables["copy"]
tree_entry: Table = metadata.tables["tree_entry"]
job: Table = metadata.tables["job"]
lane: Table = metadata.tables["lane"]
item: Table = metadata.tables["item"]
hold: Table = metadata.tables["hold"]
problem: Table = metadata.tables["problem"]
event: Table = metadata.tables["event"]
traffic: Table = metadata.tables["traffic"]
trend: Table = metadata.tables["trend"]
worker: Table = metadata.tables["worker"]
