"""How a drill went: its objectives, its score, and what truly happened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from archops.config.drill.scenario import Objectives
from archops.sim.drill.truth import Incident

_WEIGHTS = {"files_lost": 3}


class Sample(NamedTuple):
    """The figures at one moment. `at_risk` and `lost` are the truth."""

    at: float
    known_at_risk: int
    known_lost: int
    at_risk: int
    lost: int
    cost: float
    queued: int


@dataclass(frozen=True)
class Objective:
    name: str
    limit: float
    actual: float
    met: bool
    score: int
    """100 if it is met, and otherwise less than 50, by how far it was missed."""


@dataclass(frozen=True)
class Episode:
    """An incident as the debrief tells it. Times are seconds of the drill, and None for never."""

    began: float
    fault: str
    stores: Sequence[str]
    copies: int
    announced: bool
    detected: float | None
    mended: float | None
    found: int
    files_lost: int


@dataclass(frozen=True)
class Outcome:
    name: str
    seed: int
    passed: bool
    score: int
    files_lost: int
    trace: str
    seconds: float
    objectives: Sequence[Objective]
    costs: Mapping[str, float]
    timeline: Sequence[Episode]
    orders: Sequence[tuple[float, str]]
    samples: Sequence[Sample]
    violations: Sequence[str]


def judge(wanted: Objectives, actual: Mapping[str, float]) -> list[Objective]:
    def one(name: str, limit: float) -> Objective:
        met = actual[name] <= limit
        return Objective(
            name, limit, actual[name], met, 100 if met else int(50 * (limit + 1) / (actual[name] + 1))
        )

    return [one(name, limit) for name, limit in wanted if limit is not None]


def score(objectives: Sequence[Objective]) -> int:
    """A failed drill stays under 50, however many easy objectives it met."""
    if all(each.met for each in objectives):
        return 100
    weights = [_WEIGHTS.get(each.name, 1) for each in objectives]
    return sum(w * each.score for w, each in zip(weights, objectives, strict=True)) // (2 * sum(weights))


def episode(incident: Incident) -> Episode:
    hits = incident.hits
    times = [hit.mended_at for hit in hits] + [None if incident.lasting else incident.ended_at or incident.at]
    return Episode(
        incident.at, incident.kind, incident.stores, len(hits), incident.told_at is not None, incident.found_at,
        None if None in times else max(time or 0 for time in times),
        sum(hit.found_at is not None for hit in hits),
        len({hit.file for hit in hits if hit.mended_at is None and hit.file.state == "lost"}),
    )  # fmt: skip
