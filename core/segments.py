"""Which copies are due for an audit.

A level's cycle is cut into segments. In each, an audit takes the copies that were read longest
ago, up to an equal share of all, so that a mass ingested on one day does not fall due on one
day. Whatever would otherwise go unread for a whole cycle is taken as well.
"""

from sqlalchemy import ColumnElement, and_, func, or_, select

from archops.config.schema import Audit
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx

_c = t.copy.c


def segment_start(audit: Audit, now: float) -> float:
    length = audit.every / audit.segments
    return now // length * length


def due(tx: Tx, store_id: int, collection_id: int, copies: int) -> ColumnElement[bool]:
    """The condition for the due ones among the `copies` of one collection in one store."""
    audit = tx.estate.collections[collection_id].level.audit
    start = segment_start(audit, tx.now)
    here = and_(_c.store_id == store_id, _c.collection_id == collection_id)
    share = -(-copies // audit.segments)
    fresh = select(_c.id).where(here, _c.verdict_at >= start).limit(share).subquery()
    left = share - tx.value(select(func.count()).select_from(fresh))
    oldest = select(_c.id).where(here, _c.verdict_at < start).order_by(_c.verdict_at, _c.id).limit(left)
    last_chance = select(_c.id).where(here, _c.verdict_at < start - audit.every * (1 - 1 / audit.segments))
    unanswered = select(_c.id).where(here, _c.unchecked.is_not(None))
    return or_(*(_c.id.in_(part.correlate(None)) for part in (oldest, last_chance, unanswered)))
