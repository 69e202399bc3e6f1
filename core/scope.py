"""The part of the archive that a job looks at."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import ColumnElement, func, select

from archops.core import health
from archops.core.catalogue import census
from archops.core.catalogue import tables as t
from archops.core.catalogue.census import Spread
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import at_or_below
from archops.core.errors import Refused
from archops.core.health import Health
from archops.storage.names import printable

MOST_PATHS = 400
"""SQLite limits how deep a condition may nest."""


@dataclass(frozen=True)
class Selection:
    """A scope as a user names it."""

    store: str | None = None
    collection: str | None = None
    paths: Sequence[str | bytes] = ()

    @property
    def params(self) -> dict[str, Any]:
        paths = sorted({os.fsdecode(path) for path in self.paths})
        return {"store": self.store, "collection": self.collection, "paths": paths}

    @property
    def words(self) -> str:
        """For the end of a job's title."""
        what = self.collection
        if self.paths:
            one = f"{what}/{printable(os.fsencode(self.paths[0]))}"
            what = one if len(self.paths) == 1 else f"{len(self.paths)} paths in {what}"
        return (f" of {what}" if what else "") + (f" in {self.store}" if self.store else "")


@dataclass(frozen=True)
class Scope:
    store_id: int | None = None
    collection_id: int | None = None
    paths: Sequence[bytes] = ()

    @classmethod
    def of(cls, tx: Tx, params: Mapping[str, Any]) -> "Scope":
        """From a job's `store`, `collection` and `paths`. Raise `Refused` for what does not exist."""
        store, collection = params.get("store"), params.get("collection")
        paths = [os.path.normpath(os.fsencode(path)).strip(b"/") for path in params.get("paths") or ()]
        if paths and collection is None:
            raise Refused("a path needs its collection: add --collection.")
        if len(paths) > MOST_PATHS:
            raise Refused(f"one job takes at most {MOST_PATHS} paths. Name a directory, or run it in parts.")
        scope = cls(
            None if store is None else tx.estate.store(store).id,
            None if collection is None else tx.estate.collection(collection).id,
            () if b"." in paths or b"" in paths else paths,
        )
        for path in scope.paths:
            if not any(
                tx.row(select(table.c.id).where(*replace(scope, paths=[path]).within(table)).limit(1))
                for table in (t.file, t.tree_entry)
            ):
                raise Refused(f'collection "{collection}" has nothing at "{printable(path)}".')
        return scope

    def within(self, table: Any = t.file) -> list[ColumnElement[bool]]:
        """Conditions on a table that has `collection_id` and `path`."""
        conditions = [] if self.collection_id is None else [table.c.collection_id == self.collection_id]
        return [*conditions, at_or_below(table.c.path, self.paths)] if self.paths else conditions

    def versions(self) -> list[ColumnElement[bool]]:
        """Narrows the versions of a spread in scope to the scope's paths."""
        return [t.version.c.file_id.in_(select(t.file.c.id).where(*self.within()))] if self.paths else []

    def spreads(self, tx: Tx) -> list[Spread]:
        """The spreads of the versions in scope, the most endangered first."""
        found = census.of_versions(tx, self.collection_id)
        if self.paths:
            v = t.version.c
            query = select(v.spread_id, func.count(), func.sum(v.size)).where(*self.versions())
            totals = {row[0]: row for row in tx.rows(query.group_by(v.spread_id))}
            found = [
                s._replace(members=totals[s.id][1], bytes=totals[s.id][2]) for s in found if s.id in totals
            ]
        return [spread for spread in found if self.store_id is None or self.store_id in spread.marks]

    def damage(self, tx: Tx) -> tuple[int, int]:
        """How many copies in scope are known to be damaged, and how many versions lost."""
        copies = lost = 0
        for spread in self.spreads(tx):
            lost += spread.members * (tx.estate.health(spread.collection_id, spread.marks) == Health.LOST)
            copies += spread.members * sum(
                mark in health.DAMAGED and self.store_id in (None, store) and not tx.estate.stores[store].gone
                for store, mark in spread.marks.items()
            )
        return copies, lost
