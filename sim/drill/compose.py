"""Writes the scenarios that are made to order: on a twin, from an incident, or from a list of failures."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from archops.config import document
from archops.config.document import ConfigError
from archops.config.drill import failures, scenario
from archops.config.drill.orders import Order
from archops.config.drill.scenario import Scenario
from archops.config.levels import exact_duration
from archops.config.units import DAY, YEAR
from archops.core.errors import Refused, unknown
from archops.sim.drill.twin import Twin

_STANDARD = {"files_lost": 0, "files_at_risk": 0}


def find(name: str) -> tuple[str, str]:
    """A shipped drill or a file: its name for results, and its text."""
    shipped = scenario.shipped()
    if name in shipped:
        return name, shipped[name]
    if not (path := Path(name)).exists() and "/" not in name and "." not in name:
        raise unknown("drill", name, shipped)
    return path.name, document.read_text(path)


def _text(title: str, briefing: str, duration: float, archive: dict[str, Any], **more: Any) -> str:
    fields = {
        "title": title[:60],
        "briefing": briefing,
        "duration": exact_duration(duration),
        "archive": archive,
    }
    return document.dump({**fields, "objectives": _STANDARD, **more})


def _timeline(title: str, briefing: str, archive: dict[str, Any], entries: Sequence[dict[str, Any]]) -> str:
    timeline = [entry | {"at": exact_duration(round(entry["at"]))} for entry in entries]
    return _text(title, briefing, math.ceil(entries[-1]["at"] / DAY + 45) * DAY, archive, timeline=timeline)


def from_failures(path: Path, twin: Twin | None) -> str:
    """With no twin, each store that the list names is a disk server at a site of its own."""
    rows = failures.load(path)
    names: list[str] = []
    for line, entry in rows:
        names += [name for name in entry["store"] if name not in names]
        strange = [name for name in entry["store"] if twin and name not in twin.archive["stores"]]
        if twin and strange:
            raise ConfigError(f"{path}, line {line}: {unknown('store', strange[0], twin.archive['stores'])}")
        if len(names) > scenario.MAX_STORES:
            raise ConfigError(f"{path}, line {line}: a drill has {scenario.MAX_STORES} stores at most.")
        if entry["at"] > 99 * YEAR:
            raise ConfigError(f"{path}, line {line}: that is over 99 years after the start.")
    names += [f"spare-{n}" for n in range(1, 3 - len(names))]
    trios = [(names * 2)[n : n + min(len(names), 3)] for n in range(0, len(names), 3)]
    archive = twin.archive if twin else {
        "stores": {name: {"profile": "disk-server"} for name in names},
        "levels": {"default": {"copies": min(len(names), 3)}},
        "collections": {f"files-{n}": {"files": 300, "stores": trio} for n, trio in enumerate(trios, 1)},
    }  # fmt: skip
    briefing = "Failures that once happened will happen again, at the same intervals. Keep every file."
    return _timeline(f"Failures of {path.stem}", briefing, archive, [entry for _, entry in rows])


def from_incident(twin: Twin) -> str:
    start = twin.incident[0]["at"] - DAY
    briefing = f'What the log of "{twin.name}" shows will happen again, to a twin of it. Could you do better this time?'
    entries = [entry | {"at": entry["at"] - start} for entry in twin.incident]
    return _timeline(f"An incident in {twin.name}", briefing, twin.archive, entries)


def rehearsal(twin: Twin) -> str:
    """A bad half-year: rot, an outage, and the loss of the site with the most."""
    stores = twin.archive["stores"]
    first, last = next(iter(stores)), list(stores)[-1]
    site = stores[first]["site"]
    timeline = [
        {"at": "3d", "within": "10d", "fault": "rot", "span": 1, "share": "2%"},
        {"at": "20d", "within": "10d", "fault": "outage", "store": last, "lasts": "4d"},
        {
            "at": "60d",
            "within": "30d",
            "fault": "destruction",
            "site": site,
            "news": f"The site {site} has burnt down.",
        },
    ]
    briefing = (
        f'This is a twin of "{twin.name}", with its stores, sites and levels. Nothing here can touch the real one.\n\n'
        "It is going to be a bad half-year. See whether your levels are enough, and whether you are."
    )
    traffic = {"access": {"every": "10d", "files": 3}}
    return _text(
        f"A twin of {twin.name}", briefing, 180 * DAY, twin.archive, traffic=traffic, timeline=timeline
    )


def transplant(text: str, played: Scenario, twin: Twin) -> str:
    """A scenario's timeline on a twin. Its stores stand for the twin's in order, the fullest first.

    Its figures, hints and reference were made for another archive, so they are left out.
    """
    theirs, ours = played.archive.stores, list(twin.archive["stores"])
    if played.timeline and len(ours) < len(theirs):
        raise Refused(f"that scenario needs {len(theirs)} stores, and the archive has {len(ours)}.")
    store = {name: ours[n % len(ours)] for n, name in enumerate(theirs)}
    raw, timeline = yaml.load(text, yaml.BaseLoader), []
    for entry in played.timeline:
        made: dict[str, Any] = entry.model_dump(
            exclude_defaults=True, exclude={"do", "store", "site", "domain"}
        )
        made |= {k: exact_duration(made[k]) for k in ("at", "within", "every", "lasts", "over") if k in made}
        if entry.site:
            first = next(name for name, each in theirs.items() if (each.site or name) == entry.site)
            made["site"] = twin.archive["stores"][store[first]]["site"]
        aimed = entry.store or [
            n for n, each in theirs.items() if entry.domain and entry.domain.items() <= each.domains.items()
        ]
        if aimed:
            made["store"] = list(dict.fromkeys(store.get(name, ours[0]) for name in aimed))
        if entry.unless_serviced:
            made["unless_serviced"] = store.get(entry.unless_serviced, ours[0])
        if entry.do:
            values = {
                k: store.get(v, v) if isinstance(v, str) else v
                for k, v in entry.do.values.items()
                if k != "collection"
            }
            if "store" in values and isinstance(values["store"], list):
                values["store"] = [store.get(name, name) for name in values["store"]]
            made["do"] = str(Order(entry.do.verb, values))
        timeline.append(made)
    traffic = {
        name: {"every": exact_duration(flow.every), "files": flow.files}
        for name, flow in played.traffic
        if flow.every
    }
    if not timeline and not played.sandbox:
        raise Refused("that scenario has no timeline to rehearse.")
    cast = ", ".join(f'"{new}" plays "{old}"' for old, new in store.items())
    briefing = f'{raw.get("briefing") or ""}\n\nThis is a twin of "{twin.name}"' + (
        f", in which {cast}." if timeline else "."
    )
    more = {"sandbox": played.sandbox, "lesson": played.lesson, "traffic": traffic, "timeline": timeline}
    return _text(played.title, briefing.strip(), played.duration, twin.archive, **more)
