"""Reads the event log, newest first, a page at a time."""

import os
from dataclasses import dataclass

from sqlalchemy import ColumnElement, or_, select

from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import at_or_below, path_has
from archops.core.results import Event
from archops.storage.names import printable

SEVERITIES = ("info", "warning", "error")
_e = t.event.c


@dataclass(frozen=True)
class EventFilter:
    job: int | None = None
    store: str | None = None
    collection: str | None = None
    path: str | bytes | None = None
    kind: str | None = None
    actor: str | None = None
    severity: str | None = None
    """This one and worse."""
    since: float | None = None
    words: str = ""
    file_id: int | None = None
    notable: bool = False
    """Leave out the routine events of single files."""

    def conditions(self, tx: Tx) -> list[ColumnElement[bool]]:
        exact = {"job_id": self.job, "kind": self.kind, "actor": self.actor, "file_id": self.file_id}
        exact["store_id"] = self.store and tx.estate.store(self.store).id
        exact["collection_id"] = self.collection and tx.estate.collection(self.collection).id
        found = [
            _e[column] == (printable(value) if isinstance(value, str) else value)
            for column, value in exact.items()
            if value is not None
        ]
        if self.path:
            found.append(at_or_below(_e.path, [os.fsencode(self.path).strip(b"/")]))
        if self.since is not None:
            found.append(_e.at >= self.since)
        if self.severity not in (None, "info"):
            found.append(_e.severity.in_(SEVERITIES[SEVERITIES.index(self.severity) :]))
        if self.notable:
            found += [_e.kind.not_in(("checked", "entered"))]
        if self.notable or self.severity not in (None, "info"):
            found.append(t.NOTABLE)  # type: ignore[arg-type]
        for word in self.words.split():
            texts = (
                each.icontains(printable(word), autoescape=True) for each in (_e.message, _e.kind, _e.actor)
            )
            found.append(or_(path_has(_e.path, word), *texts))
        return found


def page(
    tx: Tx, wanted: EventFilter, limit: int, *, before: int | None = None, after: int | None = None
) -> list[Event]:
    """The newest events older than `before`; or, given `after`, the oldest newer than that, oldest first."""
    query = select(t.event).where(*wanted.conditions(tx), *([] if before is None else [_e.id < before]))
    query = query.order_by(_e.id.desc()) if after is None else query.where(_e.id > after).order_by(_e.id)
    estate = tx.estate
    return [
        Event(
            id=row.id, at=row.at, actor=row.actor, kind=row.kind, severity=row.severity, message=row.message,
            job=row.job_id, path=row.path, store=estate.stores[row.store_id].name if row.store_id else None,
            collection=estate.collections[row.collection_id].name if row.collection_id else None,
        )
        for row in tx.rows(query.limit(limit))
    ]  # fmt: skip
