"""What a simulated store is made of: a profile, and what differs from it."""

from functools import cache
from importlib import resources
from typing import Annotated, Any

from pydantic import AfterValidator, Field, RootModel, model_validator

from archops.config import document, forecast_cost
from archops.config.forecast import Number
from archops.config.forecast_cost import Chance, Damage, Trend
from archops.config.schema import Duration, Name, Rate, Section, Size

MAX_RESOURCES = 64
Resources = Annotated[int, Field(ge=1, le=MAX_RESOURCES)]
Room = Annotated[Size, Field(ge=1)]


def overlaid(base: Any, own: Any) -> Any:
    """`own` laid over `base`, mapping by mapping."""
    if not (isinstance(base, dict) and isinstance(own, dict)):
        return base if own is None else own
    return {key: overlaid(base.get(key), own.get(key)) for key in base | own}


def shipped_values(name: str) -> dict[str, Any]:
    text = resources.files("archops.config.drill").joinpath(name).read_text("utf-8")
    return document.parse(text, RootModel[dict[str, Any]], name).root


@cache
def profiles() -> dict[str, dict[str, Any]]:
    published = {
        name: profile.model_dump(exclude={"life"})
        for name, profile in forecast_cost.shipped().profiles.items()
    }
    return {name: published.get(name, {}) | own for name, own in shipped_values("equipment.yaml").items()}


def check_profile(name: str) -> str:
    if name.lower() not in profiles():
        raise ValueError(f"there is no profile {name!r}; there are {', '.join(profiles())}")
    return name.lower()


class Tape(Section):
    cartridge: Room
    mount: Duration
    seek: Duration
    cache: Room


class Trends(Section):
    latent: Trend = 1
    read_damage: Trend = 1
    storage_price: Trend = 1
    read_price: Trend = 1


class Equipment(Section):
    profile: Annotated[str, AfterValidator(check_profile)]
    site: Name | None = None
    domains: dict[Name, Name] = Field(default_factory=dict)
    cold: bool = False
    capacity: Room | None = None
    resource: Name = "channel"
    resources: Resources = 1
    bandwidth: Rate = 1
    """Of one resource."""
    latency: Duration = 1
    """For each file; on tape, for each call."""
    renames: bool = True
    tape: Tape | None = None
    latent: Number = 0
    read_damage: Chance = 0
    grows_with_size: tuple[Damage, ...] = ()
    storage_price: Number = 0
    read_price_gb: Number = 0
    read_price_file: Number = 0
    resource_price: Number = 0
    """Of one resource, for a year."""
    purchase_price: Number = 0
    delivery: Duration = 1
    trends: Trends = Field(default_factory=Trends)

    @model_validator(mode="before")
    @classmethod
    def _from_profile(cls, own: Any) -> Any:
        """A rate that is given here holds for files of any size."""
        if not isinstance(own, dict):
            return own
        base = dict(profiles().get(str(own.get("profile")).lower(), {}))
        base["grows_with_size"] = [key for key in base.get("grows_with_size", ()) if own.get(key) is None]
        return overlaid(base, own)

    def scaled(self, damage: Damage, size: int) -> float:
        """Errors a year at rest, or in one read, for a copy of this size."""
        rate: float = getattr(self, damage)
        return rate * size / forecast_cost.shipped().file_size if damage in self.grows_with_size else rate
