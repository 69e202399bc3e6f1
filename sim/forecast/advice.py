"""Which policy? Weighs copies, stores and audit intervals against each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from archops.config.forecast import MAX_COPIES, Audit, LossScenario, Store
from archops.config.units import DAY, YEAR
from archops.sim.forecast import cautions, exact, loss
from archops.sim.forecast.cores import Cores
from archops.sim.forecast.loss import Chance, Files
from archops.sim.forecast.model import build

INTERVALS = (2 * YEAR, YEAR, 180 * DAY, 90 * DAY, 30 * DAY)
USUAL_COPIES = 7
USUAL_TARGET = 1e-4
"""The share of the files that may be lost, where no aim is given."""
_SEGMENTS = 4
_CHOICES = 6
"""How many stores are tried for each further copy."""
_SKETCH = loss.Method(runs=300)


@dataclass(frozen=True)
class Policy:
    stores: tuple[str, ...]
    """Those that the scenario does not list are new, each in domains of its own."""
    audit_every: float | None


@dataclass(frozen=True)
class Option:
    policy: Policy
    files_lost: Files
    total_loss: Chance
    cost: float
    method: str
    feasible: bool
    """Whether the stores can complete the audit cycle, and subverted auditors are outvoted."""


@dataclass(frozen=True)
class Advice:
    current: Option
    choice: Option | None
    """None if no policy meets the aim."""
    frontier: Sequence[Option]
    """From the cheapest to the safest; no other policy tried is both cheaper and safer than one of these."""
    tried: int


def current(scenario: LossScenario) -> Policy:
    return Policy(
        tuple(store.name for store in scenario.used), scenario.audit.every if scenario.audit else None
    )


def applied(scenario: LossScenario, policy: Policy) -> LossScenario:
    """The scenario under another policy. Its audit keeps its segments and sampling."""
    known = {store.name: store for store in scenario.stores}
    # With no rate at the top of the scenario, a new store is taken to be as bad as the worst listed.
    worst = min((store.sector_half_life or math.inf for store in scenario.stores), default=None)
    new = {"sector_half_life": scenario.sector_half_life or worst}
    stores = tuple(known.get(name) or Store(name=name).model_copy(update=new) for name in policy.stores)
    audit = scenario.audit or Audit(every=YEAR, segments=_SEGMENTS)
    every = policy.audit_every and audit.model_copy(update={"every": policy.audit_every})
    return scenario.model_copy(update={"stores": stores, "copies": len(stores), "audit": every})


def weigh(scenario: LossScenario, policy: Policy) -> Option:
    trial = applied(scenario, policy)
    found = loss.forecast(trial, _SKETCH if exact.obstacle(build(trial)) else loss.Method("exact"))
    feasible = not any(cautions.overloaded(trial)) and trial.count >= cautions.copies_against_subversion(
        trial
    )
    return Option(policy, found.files_lost, found.total_loss, found.cost.total, found.method, feasible)


def further(scenario: LossScenario, stores: Sequence[str]) -> list[str]:
    """Where one more copy could go: the listed stores, or a new one once those are all in use."""
    spare = [store.name for store in scenario.stores if store.name not in stores]
    return spare or [next(s.name for s in scenario.candidates(MAX_COPIES + 1) if s.name not in stores)]


def _placements(scenario: LossScenario, most: int, cores: Cores) -> list[tuple[str, ...]]:
    """For each number of copies, the safest and the cheapest way to add one store to those for one fewer."""
    now, order = current(scenario), [store.name for store in scenario.candidates(MAX_COPIES)]
    found: list[tuple[str, ...]] = [now.stores]
    kept: list[tuple[str, ...]] = [()]
    for _ in range(most):
        grown = [(*base, name) for base in kept for name in further(scenario, base)[:_CHOICES]]
        kept = list(dict.fromkeys(tuple(sorted(each, key=order.index)) for each in grown))
        if len(kept) > 2:
            options = list(cores.map(partial(weigh, scenario), [Policy(each, YEAR) for each in kept]))
            safest = min(options, key=lambda option: (option.files_lost.high, option.cost))
            cheapest = min(options, key=lambda option: (option.cost, option.files_lost.high))
            kept = list(dict.fromkeys([safest.policy.stores, cheapest.policy.stores]))
        found += kept
    return list(dict.fromkeys(found))


def frontier(options: Sequence[Option]) -> list[Option]:
    kept: list[Option] = []
    for option in sorted(options, key=lambda option: (option.cost, option.files_lost.high)):
        if option.feasible and (not kept or option.files_lost.high < kept[-1].files_lost.high * (1 - 1e-9)):
            kept.append(option)
    return kept


def advise(
    scenario: LossScenario, target: float | None, budget: float | None, cores: Cores | None = None
) -> Advice:
    """The cheapest policy whose upper bound of files lost is within `target`; with none, the safest.

    Either way, it costs no more than `budget` over the horizon.
    """
    cores, now = cores or Cores(), current(scenario)
    least = max(len(now.stores), cautions.copies_against_subversion(scenario))
    placements = _placements(scenario, min(max(USUAL_COPIES, least + 1), MAX_COPIES), cores)
    intervals = dict.fromkeys(filter(None, (*INTERVALS, now.audit_every)))
    # The longest to simulate go first, which keeps all cores busy to the end. No audit helps a single copy.
    trials = [
        Policy(stores, every)
        for every in sorted(intervals)
        for stores in reversed(placements)
        if len(stores) > 1 or every == max(intervals)
    ]
    policies = dict.fromkeys([now, *trials])
    options = list(cores.map(partial(weigh, scenario), list(policies)))
    best = frontier(options)
    fitting = [
        option
        for option in best
        if (budget is None or option.cost <= budget) and (target is None or option.files_lost.high <= target)
    ]
    choice = fitting[-1 if target is None else 0] if fitting else None
    return Advice(options[0], choice, best, len(options))


def with_copies(scenario: LossScenario, policy: Policy, copies: int) -> Policy:
    """The policy with its last stores dropped, or with further ones added."""
    stores = policy.stores[:copies]
    while len(stores) < copies:
        stores += (further(scenario, stores)[0],)
    return replace(policy, stores=stores)
