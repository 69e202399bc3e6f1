"""What will it cost, year by year? Addis and Jacyno's chain over the copies of one file, by the month.

A state is the set of systems whose copy is bad, as bits. A copy that is known to be bad is repaired
within the read that found it, so that state never outlasts a step. The vector holds the files in each
state, and after them the reads of each system.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from archops.config.forecast_cost import MONTH, CostScenario, Profile, System, shipped
from archops.sim.forecast.model import Case, Floats


@dataclass(frozen=True)
class Year:
    year: int
    files: float
    files_lost: float
    """In this year."""
    files_at_risk: float
    """With a bad copy and a good one; the mean over the year."""
    cost: float
    cost_by_system: Sequence[float]


@dataclass(frozen=True)
class SystemTotal:
    name: str
    cost: float
    storage_cost: float
    read_cost: float
    risk_share: float
    """Its part of the months that copies spent bad; with one system, 1."""


@dataclass(frozen=True)
class Outcome:
    files_lost: float
    cost: float


@dataclass(frozen=True)
class CostForecast:
    files_lost: float
    cost: float
    years: Sequence[Year]
    systems: Sequence[SystemTotal]
    riskiest: str
    best: Outcome
    worst: Outcome


def resolved(system: System, file_size: float) -> Profile:
    """Its profile at this file size, with its own values in place."""
    values = shipped().profiles[system.profile].model_dump() if system.profile else {}
    own = {key: value for key in Profile.model_fields if (value := getattr(system, key)) is not None}
    for key in set((values | own).get("grows_with_size", ())) & set(values):
        values[key] *= file_size / shipped().file_size
    return Profile.model_construct(**values | own)


def names(scenario: CostScenario) -> list[str]:
    plain = [system.name or system.profile or "system" for system in scenario.systems]
    return [f"{name}-{n}" if plain.count(name) > 1 else name for n, name in enumerate(plain, 1)]


@lru_cache(8)
def _ageing(chances: tuple[float, ...]) -> Floats:
    count = len(chances)
    matrix = np.eye(2**count + count)
    for n, chance in enumerate(chances):
        one = np.eye(len(matrix))
        for state in range(2**count):
            if not state >> n & 1:
                one[state, state], one[state, state | 1 << n] = 1 - chance, chance
        matrix = matrix @ one
    return matrix


@lru_cache(32)
def _reading(first: int, damage: tuple[float, ...]) -> Floats:
    """One read of every file from a system. The others are tried in order, and a good one mends those tried."""
    count, lost = len(damage), 2 ** len(damage) - 1
    matrix = np.eye(2**count + count)
    for state in range(lost):
        matrix[state, state], reached, known = 0, 1.0, 0
        for n in (first, *(other for other in range(count) if other != first)):
            matrix[state, 2**count + n] += reached
            if not state >> n & 1:
                matrix[state, state & ~known] += reached * (1 - damage[n])
                reached *= damage[n]
            known |= 1 << n
        matrix[state, lost] += reached
    matrix[lost, 2**count + first] = 1  # a lost file's place on the medium is read like any other
    return matrix


def _due(month: int, every: float | None) -> bool:
    """Whether a multiple of `every` is nearest to the end of this month."""
    return every is not None and (month + 0.5) * MONTH // every > (month - 0.5) * MONTH // every


def _damage(scenario: CostScenario, system: System, profile: Profile, case: Case, age: float) -> list[float]:
    """The chances that a month at rest, and that one read, ruin a copy."""
    factor = {"best": 1 / scenario.uncertainty, "likely": 1, "worst": scenario.uncertainty}[case]
    bounds = system.latent_bounds
    latent = bounds[case == "worst"] if bounds and case != "likely" else profile.latent * factor
    chances = []
    for key, mean in (("latent", latent / 12), ("read_damage", profile.read_damage * factor)):
        trend = getattr(system.trends, key) * scenario.trends.file_size ** (key in profile.grows_with_size)
        chances.append(-math.expm1(-mean * trend**age))
    return chances


def _run(scenario: CostScenario, case: Case) -> tuple[list[Year], Floats, Floats]:
    """The years; each system's storage and read costs; and each one's months of bad copies."""
    systems, count = scenario.systems, len(scenario.systems)
    profiles = [resolved(system, scenario.collection.file_size) for system in systems]
    lost, bits = 2**count - 1, np.arange(2**count - 1)[:, None] >> np.arange(count) & 1
    vector, same = np.zeros(lost + 1 + count), np.eye(lost + 1 + count)
    vector[0] = files = float(scenario.collection.files)
    years, spent, exposed = [], np.zeros((2, count)), np.zeros(count)
    months = max(round(scenario.horizon / MONTH), 1)
    for age in range(math.ceil(months / 12)):
        growth = scenario.trends.files if age else 1
        vector[: lost + 1] *= min(growth, 1)
        vector[0] += files * max(growth - 1, 0)
        files *= growth
        gb = scenario.collection.file_size * scenario.trends.file_size**age / 1e9
        latent, damage = zip(
            *(_damage(scenario, *each, case, age) for each in zip(systems, profiles, strict=True)),
            strict=True,
        )
        access = same
        for n, system in enumerate(systems):
            if times := math.ceil(reads := system.reads_per_file_year * system.trends.reads**age / 12):
                once = same * (1 - reads / times) + _reading(n, damage) * (reads / times)
                access = access @ np.linalg.matrix_power(once, times)
        before, at_risk, these = vector[lost], 0.0, range(age * 12 + 1, min(age * 12 + 12, months) + 1)
        vector[lost + 1 :] = 0
        for month in these:
            vector = vector @ _ageing(latent) @ access
            at_risk += vector[1:lost].sum() / len(these)
            exposed += vector[:lost] @ bits
            for n, (system, profile) in enumerate(zip(systems, profiles, strict=True)):
                if _due(month, profile.life) or _due(month, system.scrub_every):
                    vector = vector @ _reading(n, damage)
        bill = np.array(
            [
                (
                    files * gb * p.storage_price * s.trends.storage_price**age * len(these) / 12,
                    read * (gb * p.read_price_gb + p.read_price_file) * s.trends.read_price**age,
                )
                for s, p, read in zip(systems, profiles, vector[lost + 1 :], strict=True)
            ]
        ).T
        spent += bill
        gone = float(vector[lost] - before)
        years.append(Year(age + 1, files, gone, float(at_risk), float(bill.sum()), bill.sum(axis=0).tolist()))
    return years, spent, exposed


def _outcome(years: Sequence[Year]) -> Outcome:
    return Outcome(sum(year.files_lost for year in years), sum(year.cost for year in years))


def forecast(scenario: CostScenario) -> CostForecast:
    years, spent, exposed = _run(scenario, "likely")
    shares = exposed / exposed.sum() if exposed.any() else np.full(len(exposed), 1 / len(exposed))
    systems = [
        SystemTotal(name, storage + reads, storage, reads, share)
        for name, storage, reads, share in zip(names(scenario), *spent.tolist(), shares.tolist(), strict=True)
    ]
    total, riskiest = _outcome(years), max(systems, key=lambda system: system.risk_share).name
    best, worst = _outcome(_run(scenario, "best")[0]), _outcome(_run(scenario, "worst")[0])
    return CostForecast(total.files_lost, total.cost, years, systems, riskiest, best, worst)
