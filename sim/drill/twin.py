"""A simulated twin of a real archive. Its catalogue is only read, and its stores are not opened."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import func, select

from archops.config.drill.equipment import Equipment
from archops.config.drill.scenario import MAX_STORES
from archops.config.levels import exact_duration, plain_level
from archops.config.schema import Audit, Level
from archops.config.units import DAY, HOUR
from archops.core.catalogue import census
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.estate import StoreView
from archops.core.surroundings import Surroundings
from archops.sim.forecast.live import profile_of
from archops.storage.contract import Spec, Store
from archops.storage.errors import StoreError
from archops.storage.registry import type_of

FILES = 400
"""Of a larger archive, each simulated file stands for several."""
_MOST_ENTRIES = 200


@dataclass(frozen=True)
class Twin:
    name: str
    archive: dict[str, Any]
    """As a scenario's `archive`, with the fullest store first."""
    incident: list[dict[str, Any]]
    """What the log shows for the time asked for, as a timeline."""


def _no_store(store_type: str, spec: Spec) -> Store:
    raise StoreError("a drill opens no real store")


async def read(directory: Path, period: tuple[float, float] | None = None) -> Twin:
    async with Engine.open(directory, Surroundings(open_store=_no_store), read_only=True) as engine:
        return await engine.read(lambda tx: _twin(tx, period))


def _name(text: str) -> str:
    return re.sub(r"[^\w.-]|^[.-]", "_", text)[:60] or "_"


def _twin(tx: Tx, period: tuple[float, float] | None) -> Twin:
    estate, spreads = tx.estate, census.of_versions(tx)
    if not any(spread.marks for spread in spreads):
        raise Refused("the archive has no files, so there is nothing to rehearse on. Ingest some first.")
    held, copies = Counter[int](), Counter[int]()
    for spread in spreads:
        held.update(dict.fromkeys(spread.marks, spread.bytes))
        copies.update(dict.fromkeys(spread.marks, spread.members))
    incident = _incident(tx, *period, copies) if period else []
    struck = {entry["store"] for entry in incident}
    views = [view for view in estate.stores.values() if not view.gone or view.name in struck]
    if not (views := sorted(views, key=lambda view: (-held[view.id], view.name))[:MAX_STORES]):
        raise Refused("the archive has no store left to rehearse on.")
    names, total = {view.id: view.name for view in views}, sum(spread.members for spread in spreads)
    collections: dict[str, Any] = {}
    sizes = Counter[int]()
    for spread in spreads:
        sizes[spread.collection_id] += spread.bytes + 1
    for collection_id, size in sizes.most_common(32):
        own = [spread for spread in spreads if spread.collection_id == collection_id]
        count = max(sum(spread.members for spread in own) * min(FILES, total) // total, 1)
        usual, view = max(own, key=lambda spread: spread.members), estate.collections[collection_id]
        emptied = [s for s in names if names[s] in struck and not copies[s] and view.level.allows(names[s])]
        stores = sorted(
            (s for s in (*emptied, *usual.marks) if s in names), key=lambda s: names[s] not in struck
        )
        collections[_name(view.name) + f"-{collection_id}" * (_name(view.name) in collections)] = {
            "files": count, "file_size": f"{min(max(size // count, 1000), 10**14)}B", "level": view.level_name,
            "stores": [names[s] for s in stores[: view.level.copies]],
        }  # fmt: skip
    largest = max(int(each["file_size"][:-1]) for each in collections.values())
    whole = sum(int(each["file_size"][:-1]) * each["files"] for each in collections.values())
    mean = max(sum(spread.bytes for spread in spreads) // total, 1)
    levels = {
        name: plain_level(_fitted(level, set(names.values())))
        for name, level in tx.config.archive.levels.items()
    }
    stores_ = {view.name: _equipment(view, held[view.id], whole, mean, largest) for view in views}
    archive = {"stores": stores_, "levels": levels, "collections": collections}
    return Twin(tx.config.archive.name, archive, [entry for entry in incident if entry["store"] in stores_])


def _fitted(level: Level, stores: set[str]) -> Level:
    """Without the stores that the twin lacks."""
    allowed = tuple(name for name in level.stores if name in stores)
    if len(allowed) < level.copies:
        allowed = ()
    cold = level.cold if level.cold and level.cold.store in stores else None
    return level.model_copy(update={"audit": _bearable(level.audit), "stores": allowed, "cold": cold})


def _bearable(audit: Audit) -> Audit:
    """The same interval, but no segment shorter than a week, which would only slow the drill."""
    every = max(audit.every, 7 * DAY)
    return audit.model_copy(
        update={"every": every, "segments": max(min(audit.segments, int(every // (7 * DAY))), 1)}
    )


def _equipment(view: StoreView, held: int, whole: int, mean: int, largest: int) -> dict[str, Any]:
    """A simulated file decays as one real file of the mean size does, however many it stands for."""
    settings, free = view.settings, None if view.gone else view.free
    profile = "cloud" if (settings.type or type_of(settings.location)) == "s3" else profile_of(view)[0]
    usual = Equipment.model_validate({"profile": profile})
    found: dict[str, Any] = {
        "profile": profile, "site": settings.site or view.name, "cold": settings.cold,
        "domains": {key: _name(value) for key, value in view.domains.items() if key != "site"},
        "capacity": f"{max(held + free, held + 2 * largest) if free is not None else 4 * whole}B",
        **{key: f"{min(usual.scaled(key, mean), 1):.3e}" for key in ("latent", "read_damage")},
    }  # fmt: skip
    if settings.bwlimit:
        found["bandwidth"] = f"{max(settings.bwlimit // usual.resources, 1)}B/s"
    if usual.tape:
        found["tape"] = {"cache": f"{max(usual.tape.cache, 8 * largest)}B"}
    return found


_FAULTS = {"corrupt": "rot", "missing": "loss", "unchecked": "bad-batch", "quarantined": "bad-writes"}


def _incident(tx: Tx, since: float, until: float, copies: Counter[int]) -> list[dict[str, Any]]:
    """The log knows when damage was found, not when it was done: so it is done then, and audited at once."""
    e, stores, found = t.event.c, tx.estate.stores, list[dict[str, Any]]()
    within = t.NOTABLE, e.at >= since, e.at <= until, e.store_id.is_not(None)
    damage = (
        e.kind.in_(("corrupt", "missing"))
        | ((e.kind == "unchecked") & e.message.startswith("unreadable"))
        | ((e.kind == "quarantined") & e.message.endswith("reads back differently"))
    )
    groups = select(func.min(e.at), func.max(e.at), e.store_id, e.kind, func.count(e.file_id.distinct()))
    for first, last, store_id, kind, count in tx.rows(
        groups.where(*within, damage).group_by(e.store_id, e.kind, e.job_id)
    ):
        entry = {"at": first, "fault": _FAULTS[kind], "store": stores[store_id].name}
        if kind == "quarantined":
            found.append(entry | {"lasts": exact_duration(round(last - first) + HOUR)})
        else:
            entry |= {"share": f"{min(max(count, 1) / (copies[store_id] or max(copies.values())), 1):.3e}"}
            entry |= {"over": "1s"} if kind == "unchecked" else {}
            found.append(entry | {"do": f"audit --all --store {entry['store']}"})
    turns = e.kind.in_(("unreachable", "reachable")) | ((e.kind == "store") & (e.message == "set lost"))
    down: dict[int, dict[str, Any]] = {}
    for at, store_id, kind in tx.rows(select(e.at, e.store_id, e.kind).where(*within, turns).order_by(e.id)):
        if kind != "reachable" and store_id not in down:
            found.append(
                down.setdefault(store_id, {"at": at, "fault": "outage", "store": stores[store_id].name})
            )
        if kind == "store":
            down.pop(store_id)["fault"] = "destruction"
        elif kind == "reachable" and (outage := down.pop(store_id, None)):
            outage["lasts"] = exact_duration(max(round(at - outage["at"]), 1))
    if not found:
        raise Refused(
            "the log shows no damage and no outage in that time. See it with: archops log --severity warning"
        )
    if len(found) > _MOST_ENTRIES:
        raise Refused(
            f"the log shows {len(found):,} faults in that time, and {_MOST_ENTRIES} is the most. Name a shorter one."
        )
    return sorted(found, key=lambda entry: entry["at"])
