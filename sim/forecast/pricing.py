"""What a loss scenario's policy is expected to cost over its horizon."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from archops.config.forecast import LossScenario, Prices, Tier
from archops.config.units import YEAR
from archops.sim.forecast.model import Model

ASSUMED = Prices(storage=(Tier(price=0.02),), egress=(Tier(price=0.01),))
_GB, _MONTH = 1e9, YEAR / 12


@dataclass(frozen=True)
class Bill:
    storage: float
    ingress: float
    egress: float
    total: float


def charge(tiers: Sequence[Tier], size: float) -> float:
    """For one month's bytes. Each tier prices only the part that falls in it."""
    total = floor = 0.0
    for tier in tiers:
        ceiling = min(size, tier.up_to or math.inf)
        total, floor = total + (ceiling - floor) / _GB * tier.price, ceiling
    return total


def stored_bytes(scenario: LossScenario) -> float:
    """Of one copy of everything."""
    ratio = scenario.compression.ratio if scenario.compression else 1
    return scenario.collection.files * scenario.collection.file_size / ratio


def bill(scenario: LossScenario, model: Model) -> Bill:
    """Refills and repairs are charged at their expected number, and read evenly from the other stores."""
    size, months, stores = stored_bytes(scenario), scenario.horizon / _MONTH, scenario.used
    audit, looks = scenario.audit, len(stores) > 1 and model.probe < model.horizon
    refills, repairs = [], []
    for n, server in enumerate(model.servers):
        shocks = sum(s.rate * s.span / len(s.members) for s in model.streams if s.kills and n in s.members)
        refills.append(-math.expm1(-(server.death + shocks) * model.probe) * _MONTH / model.probe * looks)
        cycle = audit.every if audit and len(stores) > 1 else math.inf
        repairs.append(-math.expm1(-server.damage * cycle) * _MONTH / cycle)
    storage = ingress = egress = 0.0
    for n, store in enumerate(stores):
        prices, others = store.prices or ASSUMED, max(len(stores) - 1, 1)
        given = (sum(refills) + sum(repairs) - refills[n] - repairs[n]) / others
        storage += months * charge(prices.storage, size)
        ingress += (1 + months * refills[n]) * charge(prices.ingress, size)
        ingress += months * charge(prices.ingress, size * repairs[n])
        egress += months * charge(prices.egress, size * (given + (_MONTH / audit.every if audit else 0)))
    return Bill(storage, ingress, egress, storage + ingress + egress)
