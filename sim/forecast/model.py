"""A loss scenario as rates a second, and the shape of an answer."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from archops.config.forecast import Compression, Glitches, LossScenario, Shock, Store

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Ints = NDArray[np.int64]
Case = Literal["best", "likely", "worst"]

SECTOR = 1e6
TINY = 1e-300
"""Stands for a chance too small for a float."""


class Interval(NamedTuple):
    value: float
    low: float
    high: float


class Solution(NamedTuple):
    share_lost: Interval
    total_loss: Interval
    runs: int = 0


@dataclass(frozen=True)
class Server:
    damage: float
    """The rate at which its copy of one file is ruined."""
    death: float
    glitches: Glitches | None


@dataclass(frozen=True)
class Stream:
    """Shocks that each hit `span` of the live `members`."""

    rate: float
    members: tuple[int, ...]
    span: int
    impact: float
    duration: float

    @property
    def kills(self) -> bool:
        return self.impact == 1


@dataclass(frozen=True)
class Model:
    horizon: float
    files: int
    servers: tuple[Server, ...]
    streams: tuple[Stream, ...]
    segment: float
    """The time between audit segments; the horizon if there is no audit."""
    segments: int
    random: bool
    probe: float
    """The time between looks for dead servers, counted from the last segment."""
    refill: float

    @property
    def mortal(self) -> bool:
        return bool(self.streams) or any(server.death for server in self.servers)

    def slice_sizes(self) -> Floats:
        return self.files // self.segments + 1.0 * (np.arange(self.segments) < self.files % self.segments)


def rate(half_life: float | None) -> float:
    return math.log(2) / half_life if half_life else 0


def divide(length: float, step: float) -> tuple[int, float]:
    """`divmod`, for which rounding errors leave no sliver."""
    whole = math.floor(length / step * (1 + 1e-12))
    rest = length - whole * step
    return whole, rest if rest > length * 1e-11 else 0


def build(scenario: LossScenario, case: Case = "likely") -> Model:
    """`case` picks an end of the stores' `sector_half_life_bounds`."""
    packing, stores, audit = scenario.compression or Compression(), scenario.used, scenario.audit
    sectors = scenario.collection.file_size / (packing.ratio * packing.fragility) / SECTOR
    servers = [
        Server(sectors * rate(_sector_half_life(store, case)), rate(store.server_half_life), store.glitches)
        for store in stores
    ]
    streams = [stream for shock in scenario.shocks if shock.impact for stream in _streams(shock, stores)]
    if all(stream.kills for stream in streams):  # then a shock to one server is just a death
        for stream in [stream for stream in streams if len(stream.members) == 1]:
            streams.remove(stream)
            (alone,) = stream.members
            servers[alone] = replace(servers[alone], death=servers[alone].death + stream.rate)
    segment = audit.every / audit.segments if audit else scenario.horizon
    return Model(
        horizon=scenario.horizon,
        files=round(scenario.collection.files * packing.fragility),
        servers=tuple(servers),
        streams=tuple(streams),
        segment=segment,
        segments=audit.segments if audit else 1,
        random=bool(audit and audit.sampling == "random" and audit.segments > 1),
        probe=min(scenario.probe_every or segment, segment),
        refill=scenario.refill or 0,
    )


def _sector_half_life(store: Store, case: Case) -> float | None:
    bounds = store.sector_half_life_bounds
    return bounds[case == "best"] if bounds and case != "likely" else store.sector_half_life


def _streams(shock: Shock, stores: list[Store]) -> list[Stream]:
    """A store that does not state the shock's domain is in one of its own."""
    kind, _, only = (shock.domain or "").partition("=")
    groups: dict[str | int, list[int]] = {}
    for n, store in enumerate(stores):
        groups.setdefault(store.domains.get(kind, n) if kind else "", []).append(n)
    return [
        Stream(
            rate(shock.half_life), tuple(members), min(shock.span or len(members), len(members)),
            shock.impact, shock.duration or 0,
        )
        for value, members in groups.items()
        if not only or value == only
    ]  # fmt: skip
