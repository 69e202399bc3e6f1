"""The tables about hosts that share a catalogue. They are part of the schema in `tables`."""

from typing import Any

from sqlalchemy import JSON, Table
from sqlmodel import Field

from archops.core.catalogue.tables import _NEVER_REUSED, Base, _big, _count, _key, metadata


class Host(Base, table=True):
    """An archive directory on one machine."""

    id: str = Field(primary_key=True)
    name: str
    directory: str
    policy: str
    """A digest of its configuration, as of when that was last the one in force."""


class Errand(Base, table=True):
    """A run of a lane's items, which the job's holder has sent to a worker."""

    __table_args__ = (_NEVER_REUSED,)
    id: int = _key()
    job_id: int
    lane_id: int | None
    """None once it is revoked."""
    after: int = _big()
    until: int | None = _big()
    """The items are those after one id and up to another; with None, all that follow."""
    unattended: bool
    deadline: float | None
    holder: str | None
    worker: str | None
    lease_until: float
    """With no holder: until when it may wait for one before it is sent again."""
    running: int = _count()
    bytes_running: int = _count()
    bytes_done: int = _count()
    outcome: dict[str, Any] | None = Field(sa_type=JSON(none_as_null=True))


class Question(Base, table=True):
    """A computation that a process waits for."""

    __table_args__ = (_NEVER_REUSED,)
    id: int = _key()
    holder: str
    kind: str
    text: str
    worker: str | None
    answer: str | None
    failure: str | None


host: Table = metadata.tables["host"]
errand: Table = metadata.tables["errand"]
question: Table = metadata.tables["question"]
