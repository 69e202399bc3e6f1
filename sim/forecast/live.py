"""Scenarios that start from a live archive, with the source of every value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from archops.config import forecast_cost
from archops.config.forecast import MAX_COPIES, Audit, Collection, LossScenario, Shock, Store
from archops.config.forecast_cost import CostScenario, System
from archops.config.units import HOUR, YEAR, counted, format_duration, format_rate, format_size
from archops.sim.forecast import exact
from archops.sim.forecast.model import SECTOR, Interval, build, rate

if TYPE_CHECKING:
    from archops.core.estate import StoreView
    from archops.core.observed import Observed, StoreRecord

HORIZON = 25 * YEAR
SECTOR_HALF_LIFE = 1e9 * HOUR
SERVER_HALF_LIFE = 10 * YEAR
DOMAIN_HALF_LIFE = 50 * YEAR
_TB_YEAR = 1e12 * YEAR


@dataclass(frozen=True)
class Assumption:
    name: str
    """The key that changes it, where there is one."""
    value: str
    source: str


PRICES = Assumption("prices", "storage 0.02 a GB-month, egress 0.01 a GB", "assumed, in no currency")
_HORIZON = Assumption("horizon", format_duration(HORIZON), "assumed")


def gamma_quantile(shape: int, share: float) -> float:
    """Of a gamma distribution with a whole shape and a scale of 1; `share` is 0.025 or 0.975."""
    if shape > 100:  # Wilson and Hilferty
        return (
            shape * (1 - 1 / (9 * shape) + math.copysign(1.959964, share - 0.5) / (3 * math.sqrt(shape))) ** 3
        )
    low, high = 0.0, 2.0 * shape + 10
    for _ in range(50):
        middle = (low + high) / 2
        beyond = sum(math.exp(n * math.log(middle) - middle - math.lgamma(n + 1)) for n in range(shape))
        low, high = (middle, high) if 1 - beyond < share else (low, middle)
    return low


def sector_rate(damaged: int, watched: float) -> Interval:
    """Errors a sector and second, with 95% bounds. The assumed rate counts as one error already seen."""
    exposure = watched / SECTOR + 1 / rate(SECTOR_HALF_LIFE)
    bounds = (gamma_quantile(damaged + 1, share) / exposure for share in (0.025, 0.975))
    return Interval((damaged + 1) / exposure, *bounds)


def _evidence(record: "StoreRecord") -> str:
    if not (record.watched or record.damaged):
        return "assumed: not audited yet"
    return f"audits: {record.damaged:,} bad in {record.watched / _TB_YEAR:.2g} TB-years"


def _hours(half_life: float) -> str:
    return f"{half_life / HOUR:.2g}".replace("e+0", "e").replace("e+", "e")


def holders(seen: "Observed") -> Sequence["StoreRecord"]:
    """The stores taken to hold every file: the fullest, up to the level's copies."""
    return [record for record in seen.stores if record.copies][: seen.level.copies]


def _collection(seen: "Observed") -> Collection:
    return Collection(files=seen.versions, file_size=max(round(seen.bytes / seen.versions), 1))


def holdings(seen: "Observed") -> list[Assumption]:
    files, held = _collection(seen), holders(seen)
    return [
        Assumption("collection.files", f"{files.files:,}", f'catalogue: versions at level "{seen.level_name}"'),
        Assumption("collection.file_size", format_size(files.file_size), "catalogue: their mean"),
        Assumption("copies", f"{len(held)}: " + ", ".join(r.view.name for r in held), "catalogue: the fullest stores"),
    ]  # fmt: skip


def caveats(seen: "Observed") -> list[str]:
    """Where the archive is not as the scenarios take it."""
    held, found = holders(seen), []
    if len(held) < seen.level.copies:
        found.append(
            f"the level asks for {seen.level.copies} copies, and the forecast counts the {len(held)} made"
        )
    if seen.endangered:
        found.append(
            f"it starts from sound copies, but the archive has {counted(seen.endangered, 'file')} at risk or lost"
        )
    elif any(record.copies < seen.versions for record in held):
        found.append("the files lie in differing stores, and all are taken to be in the fullest")
    if seen.level.repair == "manual":
        found.append("repair is manual at this level, and the forecast takes it to follow each audit at once")
    if seen.other_levels:
        found.append(
            f"files at other levels are left out ({', '.join(seen.other_levels)}); choose with --level"
        )
    return found


def loss_scenario(seen: "Observed") -> tuple[LossScenario, list[Assumption]]:
    """Its stores beyond `copies` are those that could take a copy."""
    stores, sources = [], []
    for record in seen.stores[:MAX_COPIES]:
        likely, longest, shortest = (
            math.log(2) / each for each in sector_rate(record.damaged, record.watched)
        )
        name, limit = record.view.name, record.view.settings.bwlimit
        stores.append(
            Store(
                name=name, sector_half_life=likely, sector_half_life_bounds=(shortest, longest),
                domains=dict(record.view.domains), read_rate=limit,
            )
        )  # fmt: skip
        span = f"{_hours(likely)}h ({_hours(shortest)} to {_hours(longest)})"
        sources.append(Assumption(f"stores.{name}.sector_half_life", span, _evidence(record)))
        if limit:
            sources.append(Assumption(f"stores.{name}.read_rate", format_rate(limit), "its bwlimit"))
    domains, audit = sorted({domain for store in stores for domain in store.domains})[:16], seen.level.audit
    scenario = LossScenario(
        horizon=HORIZON,
        collection=_collection(seen),
        copies=len(holders(seen)),
        sector_half_life=SECTOR_HALF_LIFE,
        audit=Audit(every=min(max(audit.every, 1), 10_000 * YEAR), segments=audit.segments),
        server_half_life=SERVER_HALF_LIFE,
        shocks=tuple(Shock(half_life=DOMAIN_HALF_LIFE, domain=domain) for domain in domains),
        stores=tuple(stores),
    )
    return scenario, [
        *holdings(seen),
        Assumption(
            "audit",
            f"every {format_duration(audit.every)} in {counted(audit.segments, 'segment')}",
            "the level",
        ),
        *sources,
        Assumption("sector_half_life", f"{_hours(SECTOR_HALF_LIFE)}h", "assumed: a store before any audit"),
        Assumption(
            "server_half_life", format_duration(SERVER_HALF_LIFE), "assumed: a firm's, in Altman and Landau"
        ),
        Assumption(
            "shocks.half_life",
            format_duration(DOMAIN_HALF_LIFE),
            f"assumed: loss of each {', '.join(domains)}",
        ),
        Assumption("probe_every", "none", "assumed: the next segment replaces a dead store"),
        Assumption("refill", "at once", "assumed"),
        Assumption("glitches", "none", "assumed"),
        PRICES,
        _HORIZON,
    ]


def guesswork(scenario: LossScenario) -> list[str]:
    """A warning if most of the loss rests on the assumed deaths of stores and sites, which no bound covers."""
    whole = build(scenario)
    if exact.obstacle(whole):
        return []
    measured = build(scenario.model_copy(update={"server_half_life": None, "shocks": ()}))
    if exact.solve(measured).share_lost.value * 2 > exact.solve(whole).share_lost.value:
        return []
    return [
        "most of this loss comes from the assumed lives of stores and sites, so it is less sure than its bounds"
    ]


def profile_of(view: "StoreView") -> tuple[str, str]:
    """A store's profile, and why."""
    settings, media = view.settings, view.domains.get("media", "").lower()
    if media in forecast_cost.shipped().profiles:
        return media, "its media"
    if settings.type == "hsm" or settings.cold or "tape" in media:
        return "tape-robot", "assumed: it is tape or cold"
    return "disk-server", "assumed"


def cost_scenario(seen: "Observed") -> tuple[CostScenario, list[Assumption]]:
    files, systems, sources = _collection(seen), [], []
    every = min(max(seen.level.audit.every, forecast_cost.MONTH), 1000 * YEAR)
    for record in holders(seen)[: forecast_cost.MAX_SYSTEMS]:
        name, (profile, why) = record.view.name, profile_of(record.view)
        per_year = files.file_size / SECTOR * YEAR
        likely, low, high = (min(each * per_year, 1) for each in sector_rate(record.damaged, record.watched))
        systems.append(
            System(profile=profile, name=name, latent=likely, latent_bounds=(low, high), scrub_every=every)
        )
        sources += [
            Assumption(f"systems.{name}.profile", profile, f"{why}; prices, life and read damage of 2010"),
            Assumption(
                f"systems.{name}.latent", f"{likely:.2g} ({low:.2g} to {high:.2g})", _evidence(record)
            ),
        ]
    if len(holders(seen)) > len(systems):
        sources.append(Assumption("systems", "the first four copies", "the model's limit"))
    return CostScenario(horizon=HORIZON, collection=files, systems=tuple(systems)), [
        *holdings(seen),
        *sources,
        Assumption("systems.scrub_every", format_duration(every), "the level's audit; at least a month"),
        Assumption("systems.reads_per_file_year", "0", "assumed"),
        _HORIZON,
    ]
