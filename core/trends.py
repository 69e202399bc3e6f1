"""The archive's totals and traffic over time."""

from sqlalchemy import func, select
from sqlalchemy.dialects.sqlite import insert

from archops.config.units import DAY, HOUR
from archops.core.catalogue import census
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.health import Health

_TRAFFIC_KEPT = 31 * DAY


def note(tx: Tx) -> None:
    """Record this hour's totals."""
    tx.settle()
    tally = census.files_by_health(tx)
    size = tx.value(select(func.sum(t.spread.c.file_bytes))) or 0
    totals = {
        "files": tally.total(),
        "bytes": size,
        "at_risk": tally[Health.AT_RISK],
        "lost": tally[Health.LOST],
    }
    tx.run(insert(t.trend).values(hour=int(tx.now // HOUR), **totals).on_conflict_do_update(set_=totals))
    old = t.traffic.c.minute < (tx.now - _TRAFFIC_KEPT) // 60
    tx.run(t.traffic.delete().where(t.traffic.c.store_id.in_([0, *tx.estate.stores]), old))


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
            size, endangered = row.bytes, row.at_risk + row.lost
            worst = max(worst, endangered)
        series["bytes"].append(size)
        series["endangered"].append(worst)
    return series


def throughput(tx: Tx, store_id: int, minutes: int, job_id: int | None = None) -> list[float]:
    """Bytes a second in each of the last minutes. Store 0 gives a job's own progress."""
    r, last = t.traffic.c, int(tx.now // 60)
    query = select(r.minute, func.sum(r.bytes)).where(r.store_id == store_id, r.minute > last - minutes)
    found = dict(tx.rows(query.where(*([r.job_id == job_id] if job_id else [])).group_by(r.minute)))
    return [found.get(minute, 0) / 60 for minute in range(last - minutes + 1, last + 1)]
