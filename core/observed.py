"""What an archive holds at one level, and the damage that its audits have seen: the start of a forecast."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import case, func, select

from archops.config.schema import Level
from archops.core.catalogue import census
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.errors import Refused, unknown
from archops.core.estate import StoreView
from archops.core.health import Health

SAMPLE = 20_000
"""Of more copies than this, an even sample tells how long they have been watched."""

_c, _e, _v = t.copy.c, t.event.c, t.version.c


@dataclass(frozen=True)
class StoreRecord:
    view: StoreView
    copies: int
    """Of the level's versions."""
    damaged: int
    """Copies ever found corrupt or missing, at any level."""
    watched: float
    """Bytes times seconds, from each copy's making to its last audit."""


@dataclass(frozen=True)
class Observed:
    level_name: str
    level: Level
    versions: int
    bytes: int
    endangered: int
    """Those of the versions that are at risk or lost now."""
    other_levels: Sequence[str]
    stores: Sequence[StoreRecord]
    """Those that hold the level's copies or could; the fullest first."""


def observe(tx: Tx, level: str | None = None) -> Observed:
    """By default, the level with the most versions. Raise `Refused` if it has none."""
    estate, levels = tx.estate, tx.config.archive.levels
    if level is not None and level not in levels:
        raise unknown("level", level, levels)
    by_level: dict[str, list[census.Spread]] = {}
    for spread in census.of_versions(tx):
        by_level.setdefault(estate.collections[spread.collection_id].level_name, []).append(spread)
    name = level or max(sorted(by_level), key=lambda n: sum(s.members for s in by_level[n]), default="")
    if name not in by_level:
        what = f'the level "{level}"' if level else "the archive"
        raise Refused(f"{what} has no files to forecast. Ingest some, or give a scenario file.")
    spreads, held = by_level[name], Counter[int]()
    for spread in spreads:
        held.update(dict.fromkeys(spread.marks, spread.members))
    found = select(_e.store_id, func.count()).where(t.NOTABLE, _e.kind.in_(("corrupt", "missing")))
    damaged, watched = dict(tx.rows(found.group_by(_e.store_id))), _watched(tx)
    stores = [
        StoreRecord(view, held[view.id], damaged.get(view.id, 0), watched.get(view.id, 0))
        for view in estate.present()
        if held[view.id] or not view.refuses
    ]
    if not any(store.copies for store in stores):
        raise Refused(f'no store holds a copy at the level "{name}", so there is nothing to forecast.')
    return Observed(
        name,
        levels[name],
        sum(spread.members for spread in spreads),
        sum(spread.bytes for spread in spreads),
        sum(s.members for s in spreads if estate.health(s.collection_id, s.marks) != Health.HEALTHY),
        sorted(by_level.keys() - {name}),
        sorted(stores, key=lambda store: (-store.copies, store.view.name)),
    )


def _watched(tx: Tx) -> dict[int, float]:
    """A copy's making is not recorded: it is taken as its version's, or its store's adding if that is later."""
    first = select(_e.store_id, func.min(_e.at)).where(
        t.NOTABLE, _e.kind == "store", _e.store_id.is_not(None)
    )
    added = case({0: 0.0, **dict(tx.rows(first.group_by(_e.store_id)))}, value=_c.store_id, else_=0.0)
    made = case((_v.created_at > added, _v.created_at), else_=added)
    query = select(_c.store_id, func.sum(_v.size * (_c.verdict_at - made))).join(t.version)
    query, scale = query.where(_c.audit_job.is_not(None)), 1.0
    if (last := tx.value(select(func.max(_c.id))) or 0) > SAMPLE:
        scale = last / SAMPLE
        # Steps of the golden ratio: a fixed stride could fall into step with the order of the stores.
        query = query.where(among(_c.id, [1 + int(n * 0.6180339887498949 % 1 * last) for n in range(SAMPLE)]))
    return {store: max(total, 0) * scale for store, total in tx.rows(query.group_by(_c.store_id))}
