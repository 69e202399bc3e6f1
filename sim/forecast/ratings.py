"""Tonne's choice of a level from five ratings."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from archops.core.errors import Refused

CRITERIA = ("format fragility", "value", "available resources", "number of files", "retention")


@dataclass(frozen=True)
class Rating:
    level: str
    mean: float


def rate(ratings: Sequence[float], weights: Sequence[float] | None = None) -> Rating:
    weights = weights or [1] * len(CRITERIA)
    if len(ratings) != len(CRITERIA) or not set(ratings) <= {1, 2, 3}:
        raise Refused(f"--ratings needs five values, each 1, 2 or 3: for {', '.join(CRITERIA)}.")
    if len(weights) != len(CRITERIA) or not any(weights):
        raise Refused("--weights needs five values, one for each rating, and not all 0.")
    exact = [Fraction(str(weight)) for weight in weights]  # so that a mean of just 2 is not rounded above it
    mean = sum(int(rating) * weight for rating, weight in zip(ratings, exact, strict=True)) / sum(exact)
    return Rating("normal" if mean <= 1 else "elevated" if mean <= 2 else "comprehensive", float(mean))
