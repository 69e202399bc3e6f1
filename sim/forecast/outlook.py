"""A policy beside its neighbours: what a copy more or less, or another interval, would change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from archops.config.forecast import MAX_COPIES, LossScenario
from archops.config.units import DAY, YEAR
from archops.sim.forecast import advice, cautions
from archops.sim.forecast.advice import Option, Policy

_INTERVALS = (7 * DAY, *advice.INTERVALS, 5 * YEAR)
_SHOWN = 7


@dataclass(frozen=True)
class Outlook:
    now: Option
    chosen: Option
    by_copies: Sequence[Option]
    by_interval: Sequence[Option]
    warnings: Sequence[str]


class Explorer:
    """Remembers what it has weighed, since one step shares most neighbours with the last."""

    def __init__(self, scenario: LossScenario) -> None:
        self.scenario, self.now = scenario, advice.current(scenario)
        self.intervals = sorted(filter(None, {*_INTERVALS, self.now.audit_every}))
        self._weigh = lru_cache(4096)(lambda policy: advice.weigh(scenario, policy))

    def with_copies(self, policy: Policy, copies: int) -> Policy:
        return advice.with_copies(self.scenario, policy, min(max(copies, 1), MAX_COPIES))

    def look(self, policy: Policy) -> Outlook:
        most = min(max(len(policy.stores) + 1, _SHOWN), MAX_COPIES)
        return Outlook(
            self._weigh(self.now),
            self._weigh(policy),
            [self._weigh(self.with_copies(policy, n)) for n in range(most - _SHOWN + 1, most + 1)],
            [self._weigh(replace(policy, audit_every=every)) for every in self.intervals],
            cautions.warnings(advice.applied(self.scenario, policy)),
        )

    def cheapest(self, target: float) -> Policy | None:
        choice = advice.advise(self.scenario, target, None).choice
        return choice.policy if choice else None
