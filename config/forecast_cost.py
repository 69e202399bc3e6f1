"""What a cost scenario may hold, and the shipped store profiles. See docs/forecasts.md."""

import re
from functools import cache
from importlib import resources
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from archops.config import document, units
from archops.config.forecast import Collection, Number
from archops.config.schema import Duration, Name, Section, Size

MONTH = units.YEAR / 12
MAX_SYSTEMS = 4


def _yearly_factor(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if found := re.fullmatch(r"\s*([-+]?\d{1,4}(?:\.\d+)?)\s*%\s*", value):
        factor = 1 + float(found[1]) / 100
    elif found := re.fullmatch(r"\s*(halves|doubles)\s+every\s+(.+)", value.lower()):
        doublings = min(units.YEAR / max(units.parse_duration(found[2]), 1), 100)
        factor = 2 ** (doublings if found[1] == "doubles" else -doublings)
    else:
        raise ValueError(
            f"{value!r} is not a trend; write it like 10%, -5%, halves every 4y or doubles every 4y"
        )
    if not 0.1 <= factor <= 10:
        raise ValueError(f"{value!r} is more than a factor of 10 a year")
    return factor


def _by_the_month(seconds: float) -> float:
    if not 28 * units.DAY <= seconds <= 1000 * units.YEAR:
        raise ValueError("this model goes by the month, so it must be from 1mo to 1000y")
    return seconds


Trend = Annotated[float, BeforeValidator(_yearly_factor)]
"""The factor from one year to the next."""
Months = Annotated[Duration, AfterValidator(_by_the_month)]
Chance = Annotated[Number, Field(le=1)]
Damage = Literal["latent", "read_damage"]


class Profile(Section):
    latent: Chance
    read_damage: Chance
    storage_price: Number
    read_price_gb: Number = 0
    read_price_file: Number = 0
    life: Months
    grows_with_size: tuple[Damage, ...] = ()


class Profiles(Section):
    file_size: Size
    profiles: dict[Name, Profile]


@cache
def shipped() -> Profiles:
    text = resources.files("archops.config").joinpath("profiles.yaml").read_text("utf-8")
    return document.parse(text, Profiles, "profiles.yaml")


def _known(name: str) -> str:
    if name.lower() not in shipped().profiles:
        raise ValueError(f"there is no profile {name!r}; there are {', '.join(shipped().profiles)}")
    return name.lower()


class SystemTrends(Section):
    latent: Trend = 1
    read_damage: Trend = 1
    storage_price: Trend = 1
    read_price: Trend = 1
    reads: Trend = 1


class System(Section):
    """A profile and what differs from it. Rates given here are for the scenario's own file size."""

    profile: Annotated[str, AfterValidator(_known)] | None = None
    name: Name | None = None
    latent: Chance | None = None
    latent_bounds: tuple[Chance, Chance] | None = None
    read_damage: Chance | None = None
    storage_price: Number | None = None
    read_price_gb: Number | None = None
    read_price_file: Number | None = None
    life: Months | None = None
    grows_with_size: tuple[Damage, ...] | None = None
    reads_per_file_year: Annotated[Number, Field(le=100_000)] = 0
    scrub_every: Months | None = None
    trends: SystemTrends = Field(default_factory=SystemTrends)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = [key for key, field in Profile.model_fields.items() if field.is_required()]
        if not self.profile and (absent := [key for key in needed if getattr(self, key) is None]):
            raise ValueError(f"give a profile, or else {', '.join(absent)}")
        if (bounds := self.latent_bounds) and not (self.latent and bounds[0] <= self.latent <= bounds[1]):
            raise ValueError("latent_bounds must be [lowest, highest], around its latent")
        return self


class CollectionTrends(Section):
    files: Trend = 1
    file_size: Trend = 1


class CostScenario(Section):
    horizon: Months
    collection: Collection
    systems: tuple[System, ...]
    trends: CollectionTrends = Field(default_factory=CollectionTrends)
    uncertainty: Annotated[Number, Field(ge=1, le=1000)] = 2
    """The best case divides the damage rates by this, and the worst multiplies them."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if not 1 <= len(self.systems) <= MAX_SYSTEMS:
            raise ValueError(f"systems must list one to four systems, not {len(self.systems)}")
        trends = [self.trends, *(system.trends for system in self.systems)]
        steepest = max(factor for each in trends for factor in each.model_dump().values())
        if steepest > 1e12 ** (units.YEAR / self.horizon):
            raise ValueError("a trend grows more than 1e12 times within the horizon")
        return self
