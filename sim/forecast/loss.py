"""How much will be lost? Chooses a method, and adds what lies outside the servers: keys, readers and cost."""

from dataclasses import dataclass

from archops.config.forecast import Dependency, LossScenario
from archops.core.errors import Refused
from archops.sim.forecast import exact, pricing, simulation
from archops.sim.forecast.cores import Cores
from archops.sim.forecast.model import Interval, Model, Server, Solution, Stream, build, rate


@dataclass(frozen=True)
class Files:
    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Chance:
    probability: float
    low: float
    high: float


@dataclass(frozen=True)
class LossForecast:
    """`low` and `high` bound the expectation, not what one future brings."""

    method: str
    runs: int
    files: int
    files_lost: Files
    total_loss: Chance
    cost: pricing.Bill
    keys_lost: float | None
    readers_lost: float | None
    """Like `keys_lost`: the chance that none is left. Both are included in the losses."""


@dataclass(frozen=True)
class Method:
    name: str | None = None
    """None for exact where that is possible."""
    runs: int | None = None
    seed: int = 0


def forecast(
    scenario: LossScenario, method: Method | None = None, cores: Cores | None = None
) -> LossForecast:
    """Raise `Refused` if the method cannot solve the scenario."""
    method, cores, model = method or Method(), cores or Cores(), build(scenario)
    why_not = exact.obstacle(model)
    if why_not and method.name == "exact":
        raise Refused(f"the exact method cannot solve a scenario with {why_not}. Use --method simulate.")
    found = None if why_not or method.name == "simulate" else exact.solve(model)
    if found is None or (method.name is None and _vague(found.total_loss)):
        found = simulation.solve(model, method.runs, method.seed, cores)
    share, total, runs = found
    if any(store.sector_half_life_bounds for store in scenario.used):
        best, worst = (
            simulation.solve(each, runs, method.seed, cores) if runs else exact.solve(each)
            for each in (build(scenario, "best"), build(scenario, "worst"))
        )
        share, total = _widened(found, best, worst)
    keys, readers = (
        _chance_of_none(each, scenario.horizon) if each else None
        for each in (scenario.keys, scenario.readers)
    )
    for chance in filter(None, (keys, readers)):
        share, total = (Interval(*(part + (1 - part) * chance for part in each)) for each in (share, total))
    files = scenario.collection.files
    return LossForecast(
        "simulate" if runs else "exact", runs, files, Files(*(part * files for part in share)), Chance(*total),
        pricing.bill(scenario, model), keys, readers,
    )  # fmt: skip


def _vague(chance: Interval) -> bool:
    """Whether exact bounds are too far apart to be an answer, and not both beneath notice."""
    return chance.high > max(1.01 * chance.low, 1e-30)


def _widened(likely: Solution, best: Solution, worst: Solution) -> list[Interval]:
    return [
        Interval(middle.value, min(middle.low, low.low), max(middle.high, high.high))
        for middle, low, high in zip(likely[:2], best[:2], worst[:2], strict=True)
    ]


def _chance_of_none(needed: Dependency, horizon: float) -> float:
    """Keys and readers are one tiny file each, to which only the death of its holders matters."""
    holders, every = tuple(range(needed.copies)), needed.check_every or horizon
    shocks = tuple(Stream(rate(shock.half_life), holders, shock.span or 1, 1, 0) for shock in needed.shocks)
    servers = (Server(0, rate(needed.half_life), None),) * needed.copies
    return exact.solve(Model(horizon, 1, servers, shocks, every, 1, False, every, 0)).total_loss.value
