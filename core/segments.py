"""Which copies are due for an audit.

A level's cycle is cut into segments. In each, an audit takes the copies that were read longest
ago, up to an equal share of all, so that a mass ingested on one day does not fall due on one
day. Whatever would otherwise go unread for a whole cycle is taken as well.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from sqlalchemy import Select, func, select, union

from archops.config.schema import Audit
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx

_c = t.copy.c


def segment_start(audit: Audit, now: float) -> float:
    length = audit.every / audit.segments
    return now // length * length


def _by_policy(tx: Tx, collections: Iterable[int]) -> dict[Audit, list[int]]:
    groups: dict[Audit, list[int]] = defaultdict(list)
    for collection_id in collections:
        groups[tx.estate.collections[collection_id].level.audit].append(collection_id)
    return groups


def due_on_tape(tx: Tx, store_id: int, collections: Iterable[int], *, nearly: bool = False) -> Select[Any]:
    """The ids of the copies whose interval has run out; with `nearly`, also those within a segment of that.

    A tape store has no quota, which would mount every volume in every segment.
    """
    parts = []
    for audit, some in _by_policy(tx, collections).items():
        early = audit.every / max(audit.segments, 4) if nearly else 0
        here = select(_c.id).where(_c.store_id == store_id, _c.collection_id.in_(some))
        parts += [
            here.where(_c.verdict_at < tx.now - audit.every + early),
            here.where(_c.unchecked.is_not(None)),
        ]
    return select(union(*(part.correlate(None) for part in parts)).subquery())


def due(tx: Tx, store_id: int, copies: Mapping[int, int]) -> Select[Any]:
    """The ids of a store's due copies, given how many `copies` it holds of each collection.

    Collections that share an audit policy share their segments' quota.
    """
    parts = []
    for audit, collections in _by_policy(tx, copies).items():
        start = segment_start(audit, tx.now)
        here = select(_c.id).where(_c.store_id == store_id, _c.collection_id.in_(collections))
        share = -(-sum(copies[c] for c in collections) // audit.segments)
        fresh = here.where(_c.verdict_at >= start).limit(share).subquery()
        left = share - tx.value(select(func.count()).select_from(fresh))
        oldest = here.where(_c.verdict_at < start).order_by(_c.verdict_at, _c.id).limit(left)
        last_chance = here.where(_c.verdict_at < start - audit.every * (1 - 1 / audit.segments))
        parts += [select(oldest.subquery()), last_chance, here.where(_c.unchecked.is_not(None))]
    return select(union(*(part.correlate(None) for part in parts)).subquery())
