"""The archive's totals and traffic over time."""

from sqlalchemy import func, select

from archops.config.units import DAY, HOUR
from archops.core.catalogue import census, dialect
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.health import Health

PROGRESS = 0
"""In the traffic table, stands for a job's own progress instead of a store."""
_TRAFFIC_KEPT = 31 * DAY


def note(tx: Tx) -> None:
    """Record this hour's totals."""
    tx.settle()
    tally = census.files_by_health(tx)
    size = tx.value(select(func.sum(t.spread.c.file_bytes))) or 0
    endangered = tally.total() - tally[Health.HEALTHY]
    totals = {"files": tally.total(), "bytes": size, "endangered": endangered}
    row = {"hour": int(tx.now // HOUR), "worst": endangered, **totals}
    tx.upsert(t.trend, [row], lambda new: {**totals, "worst": dialect.greatest(t.trend.c.worst, new.worst)})
    old = t.traffic.c.minute < (tx.now - _TRAFFIC_KEPT) // 60
    tx.run(t.traffic.delete().where(t.traffic.c.store_id.in_([PROGRESS, *tx.estate.stores]), old))


def daily(tx: Tx, days: int) -> dict[str, list[int]]:
    """For each of the last days: the bytes held at its end, and the most files in danger during it."""
    r, first = t.trend.c, int(tx.now // HOUR) - days * 24 + 1
    before = tx.rows(t.trend.select().where(r.hour < first).order_by(r.hour.desc()).limit(1))
    rows = [*before, *tx.rows(t.trend.select().where(r.hour >= first).order_by(r.hour))]
    series: dict[str, list[int]] = {"bytes": [], "endangered": []}
    size = endangered = 0
    for day in range(days):
        worst = endangered
        while rows and rows[0].hour < first + (day + 1) * 24:
            row = rows.pop(0)
            size, endangered = row.bytes, row.endangered
            worst = max(worst, row.worst if row.hour >= first else endangered)
        series["bytes"].append(size)
        series["endangered"].append(worst)
    return series


def throughput(tx: Tx, store_id: int, minutes: int) -> list[float]:
    """Bytes a second to and from a store, in each of the last minutes."""
    r, last = t.traffic.c, int(tx.now // 60)
    query = select(r.minute, func.sum(r.bytes)).where(r.store_id == store_id, r.minute > last - minutes)
    found = dict(tx.rows(query.group_by(r.minute)))
    return [found.get(minute, 0) / 60 for minute in range(last - minutes + 1, last + 1)]


def of_job(tx: Tx, job_id: int, most: int) -> tuple[str, list[float]]:
    """A job's bytes a second, by the "second" while it is young and later by the "minute"."""
    r = t.traffic.c
    query = select(r.minute, r.bytes).where(r.store_id == PROGRESS, r.job_id == job_id)
    found = dict(tx.rows(query.order_by(r.minute.desc()).limit(most)))
    if len(found) > 5:
        return "minute", [found.get(minute, 0) / 60 for minute in range(min(found), max(found) + 1)[-most:]]
    lanes = [row.rates for row in tx.rows(select(t.lane.c.rates).where(t.lane.c.job_id == job_id))]
    return "second", [sum(each) for each in zip(*lanes, strict=False)]
