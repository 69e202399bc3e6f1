"""Questions about the whole archive, answered from the spreads' totals."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import select

from archops.core import health
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.health import Health


class Spread(NamedTuple):
    id: int
    collection_id: int
    pattern: str
    members: int
    bytes: int

    @property
    def marks(self) -> health.Marks:
        """For a spread of versions."""
        return health.marks(self.pattern)


_s = t.spread.c
_TOTALS = {
    unit: select(_s.id, _s.collection_id, _s.pattern, _s[f"{unit}s"], _s[f"{unit}_bytes"]).where(
        _s[f"{unit}s"] > 0
    )
    for unit in ("file", "version")
}


def _spreads(tx: Tx, unit: str, collection_id: int | None) -> list[Spread]:
    query = _TOTALS[unit]
    if collection_id is not None:
        query = query.where(_s.collection_id == collection_id)
    spreads = map(Spread._make, tx.rows(query))
    return sorted(
        spreads, key=lambda spread: (tx.estate.danger(spread.collection_id, spread.pattern), spread.id)
    )


def of_versions(tx: Tx, collection_id: int | None = None) -> list[Spread]:
    """The most endangered first."""
    return _spreads(tx, "version", collection_id)


def of_files(tx: Tx, collection_id: int | None = None) -> list[Spread]:
    """The most endangered first."""
    return _spreads(tx, "file", collection_id)


def files_by_health(
    tx: Tx, collection_id: int | None = None, without: Collection[int] = ()
) -> Counter[Health]:
    tally: Counter[Health] = Counter()
    for spread in of_files(tx, collection_id):
        tally[tx.estate.danger(spread.collection_id, spread.pattern, without)[0]] += spread.members
    return tally
