"""A collection's custody as one HTML page that needs no other file. The template escapes all that it is given."""

from collections import Counter
from importlib import resources
from typing import Any

from sqlalchemy import func, or_, select

from archops import __version__
from archops.config import units
from archops.core import browse, health
from archops.core.catalogue import census
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.estate import CollectionView
from archops.core.exchange import ndsa
from archops.core.jobs.report import summary
from archops.core.recovery import backlog
from archops.storage.names import printable

_SHOWN = 200
_c, _e = t.copy.c, t.event.c


def _stores(tx: Tx, owner: CollectionView, down: dict[int, str | None]) -> list[dict[str, Any]]:
    size: Counter[int] = Counter()
    bad: Counter[int] = Counter()
    for spread in census.of_versions(tx, owner.id):
        for store_id, mark in spread.marks.items():
            size[store_id] += spread.bytes
            bad[store_id] += spread.members * (mark in health.BAD)
    late = func.count().filter(_c.verdict_at < tx.now - owner.level.audit.every)
    figures = select(
        func.count().label("copies"), late.label("late"), func.count(_c.audit_job).label("audited"),
        func.count(_c.unchecked).label("unchecked"), func.min(_c.verdict_at).label("oldest"),
    )  # fmt: skip
    standings, found = backlog.standings(tx), []
    for view in (tx.estate.stores[store_id].as_probed(down) for store_id in sorted(size)):
        row = tx.row(figures.where(_c.store_id == view.id, _c.collection_id == owner.id))
        standing = standings.get(view.id)
        manifests = (
            "-"
            if not standing
            else "absent"
            if standing.absent
            else "behind"
            if standing.behind
            else "current"
        )
        found.append(
            {
                "view": view,
                "bytes": size[view.id],
                "bad": bad[view.id],
                "manifests": manifests,
                **row._mapping,
            }
        )
    return found


def _incidents(tx: Tx, owner: CollectionView, stores: list[int]) -> tuple[list[Any], int]:
    """What went wrong, and what was done about it, the newest first."""
    of_stores = _e.collection_id.is_(None) & _e.store_id.in_(stores)
    which = (
        or_(_e.collection_id == owner.id, of_stores, _e.kind == "rebuild"),
        or_(_e.severity != "info", _e.kind.in_(("repaired", "reachable"))),
    )
    rows = tx.rows(t.event.select().where(*which).order_by(_e.id.desc()).limit(_SHOWN))
    return list(rows), tx.value(select(func.count()).where(*which))


def _campaigns(tx: Tx, owner: CollectionView) -> list[dict[str, Any]]:
    touched = select(_e.job_id).where(_e.collection_id == owner.id, _e.job_id.is_not(None)).distinct()
    jobs = (
        t.job.select().where(t.job.c.kind == "migrate", t.job.c.id.in_(touched)).order_by(t.job.c.id.desc())
    )
    return [{**row._mapping, "outcome": summary(row.counts)} for row in tx.rows(jobs.limit(_SHOWN))]


def _facts(tx: Tx, name: str, down: dict[int, str | None]) -> dict[str, Any]:
    estate, owner = tx.estate, tx.estate.collection(name)
    stores, spreads = _stores(tx, owner, down), census.of_versions(tx, owner.id)
    in_use = [store for store in stores if not store["view"].gone]
    totals = {
        key: sum(store[key] for store in in_use) for key in ("copies", "late", "audited", "unchecked", "bad")
    }
    supplied = select(func.count(o.digest.c.version_id.distinct())).select_from(
        o.digest.join(t.version).join(t.file)
    )
    evidence = ndsa.Evidence(
        spreads=[([estate.stores[s].domains for s in estate.good(each.marks)], each.members) for each in spreads],
        supplied=tx.value(supplied.where(t.file.c.collection_id == owner.id, o.digest.c.supplied)),
        recorded_at=len({s["view"].settings.site for s in in_use if s["manifests"] == "current"}),
        audit_every=owner.level.audit.every, copies=totals["copies"], late=totals["late"], audited=totals["audited"],
        damaged=totals["bad"],
        repaired=tx.value(select(func.count()).where(_e.collection_id == owner.id, _e.kind == "repaired")),
    )  # fmt: skip
    rows = {"Storage": ndsa.storage(evidence), "Integrity": ndsa.integrity(evidence)}
    incidents, incident_count = _incidents(tx, owner, [store["view"].id for store in stores])
    endangered = [
        row
        for state in ("lost", "at_risk")
        for row in browse.find(tx, browse.FileFilter(collection=name, health=state), _SHOWN)
    ]
    bags = tx.rows(
        o.bag_info.select().where(o.bag_info.c.collection_id == owner.id).order_by(o.bag_info.c.id)
    )
    return {
        "archive": tx.config.archive, "now": tx.now, "actor": tx.actor, "version": __version__, "level": owner.level,
        "collection": next(each for each in browse.collection_facts(tx) if each.name == name),
        "versions": sum(each.members for each in spreads), "supplied": evidence.supplied, "stores": stores,
        "totals": totals, "troubled": [s["view"] for s in in_use if s["view"].state not in ("online", "draining")],
        "store_names": {view.id: view.name for view in estate.stores.values()}, "endangered": endangered[:_SHOWN],
        "incidents": incidents, "incident_count": incident_count, "campaigns": _campaigns(tx, owner),
        "ndsa": [(title, ndsa.reached(criteria), criteria) for title, criteria in rows.items()],
        "bags": [row.fields for row in bags],
    }  # fmt: skip


def render(tx: Tx, collection: str, down: dict[int, str | None]) -> str:
    """`down` has fresh answers from probes."""
    from jinja2 import Environment, StrictUndefined

    def shown(value: object) -> object:
        return printable(value) if type(value) in (str, bytes) else value  # type: ignore[arg-type]

    pages = Environment(autoescape=True, undefined=StrictUndefined, finalize=shown, trim_blocks=True)
    pages.filters |= {
        "number": "{:,}".format, "size": units.format_size, "duration": units.format_duration,
        "time": lambda at: units.format_time(at, "minutes").replace("T", " ") if at else "-", "counted": units.counted,
    }  # fmt: skip
    template = resources.files("archops.core.exchange").joinpath("report.html").read_text("utf-8")
    return pages.from_string(template).render(_facts(tx, collection, down))
