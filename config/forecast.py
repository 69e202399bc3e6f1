"""What a loss scenario may hold, and how one value of any scenario is changed. See docs/forecasts.md."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from archops.config import document, units
from archops.config.document import ConfigError
from archops.config.schema import Duration, Name, Rate, Section, Size

S = TypeVar("S", bound=Section)
MAX_COPIES = 32


def parse_number(text: str) -> float:
    """`0.002`, `2e-3`, `1/500` or `0.2%`."""
    plain = r"(\d+\.?\d*(?:[eE][-+]?\d{1,3})?|\.\d+)"
    found = re.fullmatch(rf"\s*{plain}\s*(?:(%)|/\s*{plain})?\s*", text)
    if not found or not (divisor := 100 if found[2] else float(found[3] or 1)):
        raise ValueError(f"{text!r} is not a number of 0 or more; write it like 0.002, 2e-3 or 1/500")
    if (number := float(found[1]) / divisor) > 1e18:
        raise ValueError(f"{text!r} is too large")
    return number


def _count(value: Any) -> Any:
    """`1e9` and `10,000` are counts too."""
    if isinstance(value, str) and re.fullmatch(r"\d(\.\d+)?[eE]\+?\d\d?|\d{1,3}(,\d{3})+", value.strip()):
        return float(value.replace(",", ""))
    return value


def _within_reason(seconds: float) -> float:
    if not 1 <= seconds <= 10_000 * units.YEAR:
        raise ValueError("it must be from 1s to 10000y")
    return seconds


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


def _flat(value: Any) -> Any:
    return [{"price": value}] if isinstance(value, str | int | float) else value


Number = Annotated[float, BeforeValidator(lambda v: parse_number(v) if isinstance(v, str) else v)]
Period = Annotated[Duration, AfterValidator(_within_reason)]
HalfLife = Annotated[Duration, Field(ge=1)]
Copies = Annotated[int, Field(ge=1, le=MAX_COPIES)]


class Collection(Section):
    files: Annotated[int, BeforeValidator(_count), Field(ge=1, le=10**15)]
    file_size: Annotated[Size, Field(ge=1)]


class Audit(Section):
    every: Period
    segments: int = Field(default=1, ge=1, le=10_000)
    sampling: Annotated[Literal["systematic", "random"], BeforeValidator(lambda v: str(v).lower())] = (
        "systematic"
    )


class Glitches(Section):
    half_life: HalfLife
    impact: Annotated[Number, Field(lt=1)]
    duration: Duration
    decay: Duration | None = None


class Shock(Section):
    half_life: HalfLife
    span: Annotated[int, Field(ge=1)] | None = None
    domain: str | None = None
    """`site`: each site has shocks of its own. `site=annex`: only that one has."""
    impact: Annotated[Number, Field(le=1)] = 1
    duration: Duration | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.span is None) == (self.domain is None):
            raise ValueError("give either span (a number of servers) or domain (like site)")
        if self.impact < 1 and self.duration is None:
            raise ValueError("a shock with an impact below 1 needs a duration")
        return self


Shocks = Annotated[tuple[Shock, ...], BeforeValidator(_listed), Field(max_length=16)]


class Tier(Section):
    up_to: Size | None = None
    price: Number


def _rising(tiers: tuple[Tier, ...]) -> tuple[Tier, ...]:
    limits = [tier.up_to or 0 for tier in tiers[:-1]]
    if not tiers or tiers[-1].up_to is not None or 0 in limits or limits != sorted(set(limits)):
        raise ValueError(
            "each tier but the last needs an up_to, larger than the one before; the last has none"
        )
    return tiers


Tiers = Annotated[tuple[Tier, ...], BeforeValidator(_flat), AfterValidator(_rising)]


class Prices(Section):
    """For a GB: stored for a month, written, and read."""

    storage: Tiers
    ingress: Tiers = (Tier(price=0),)
    egress: Tiers = (Tier(price=0),)


class Store(Section):
    """What it leaves out is as at the top of the scenario."""

    name: Name
    sector_half_life: HalfLife | None = None
    sector_half_life_bounds: tuple[HalfLife, HalfLife] | None = None
    server_half_life: HalfLife | None = None
    glitches: Glitches | None = None
    domains: dict[Name, str] = Field(default_factory=dict)
    prices: Prices | None = None
    read_rate: Rate | None = None

    @model_validator(mode="after")
    def _inside(self) -> Self:
        bounds = self.sector_half_life_bounds
        if bounds and not bounds[0] <= (self.sector_half_life or 0) <= bounds[1]:
            raise ValueError(
                "sector_half_life_bounds must be [shortest, longest], around its sector_half_life"
            )
        return self


class Compression(Section):
    ratio: Annotated[Number, Field(ge=0.01)] = 1
    fragility: Annotated[Number, Field(ge=1, le=1000)] = 1


class Dependency(Section):
    """Encryption keys or format readers: without one of them, no file can be read."""

    copies: Copies
    half_life: HalfLife
    check_every: Period | None = None
    shocks: Shocks = ()

    @model_validator(mode="after")
    def _only_killing(self) -> Self:
        if any(shock.impact < 1 or shock.domain for shock in self.shocks):
            raise ValueError("its shocks need a span, and an impact of 1")
        return self


class LossScenario(Section):
    horizon: Period
    collection: Collection
    copies: Copies | None = None
    sector_half_life: HalfLife | None = None
    audit: Audit | None = None
    glitches: Glitches | None = None
    server_half_life: HalfLife | None = None
    shocks: Shocks = ()
    refill: Period | None = None
    probe_every: Period | None = None
    stores: Annotated[tuple[Store, ...], Field(max_length=MAX_COPIES)] = ()
    prices: Prices | None = None
    read_rate: Rate | None = None
    compression: Compression | None = None
    keys: Dependency | None = None
    readers: Dependency | None = None
    subverted_auditors: int = Field(default=0, ge=0, le=100)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if not (self.copies or self.stores):
            raise ValueError("the key 'copies' is missing")
        if len({store.name for store in self.stores}) < len(self.stores):
            raise ValueError("two stores have the same name")
        if not all(store.sector_half_life for store in self.candidates(self.count)):
            raise ValueError("the key 'sector_half_life' is missing")
        for shock in self.shocks:
            kind, _, value = (shock.domain or "").partition("=")
            named = {store.domains[kind] for store in self.stores if kind in store.domains}
            if shock.domain and not (value in named if value else named):
                raise ValueError(f"shocks: no store has the domain {shock.domain!r}; give it under stores")
            if shock.impact < 1 and not any(store.server_half_life for store in self.used):
                raise ValueError(
                    "shocks: an impact below 1 shortens a server's life, so give server_half_life"
                )
        return self

    @property
    def count(self) -> int:
        return self.copies or len(self.stores)

    def candidates(self, least: int) -> list[Store]:
        """The listed stores with nothing left out, and then new ones until there are `least`."""
        taken = {store.name for store in self.stores}
        names = [name for n in range(1, 2 * MAX_COPIES + 1) if (name := f"new-{n}") not in taken]
        new = [Store(name=name) for name in names[: max(least - len(self.stores), 0)]]
        return [
            store.model_copy(update={key: getattr(store, key) or getattr(self, key) for key in _INHERITED})
            for store in (*self.stores, *new)
        ]

    @property
    def used(self) -> list[Store]:
        """The stores that hold the copies."""
        return self.candidates(self.count)[: self.count]


_INHERITED = ("sector_half_life", "server_half_life", "glitches", "prices", "read_rate")
_NESTED = ("glitches", "prices", "domains", "trends")
"""The keys of a list's items that hold further keys."""


def changed(scenario: S, settings: Mapping[str, str]) -> S:
    """With values set by dotted keys; an empty value removes one. Raise `ConfigError` if it is not valid.

    In a list, a key names an item by position (from 0) or by name; otherwise it means every item.
    A value set for all stores replaces each store's own.
    """
    data = scenario.model_dump(mode="json", exclude_none=True, exclude_unset=True)
    for key, value in settings.items():
        _put(data, key.split("."), value or None, key)
        for store in data.get("stores") or () if key in _INHERITED else ():
            store.pop(key, None)
            store.pop(f"{key}_bounds", None)
    try:
        return type(scenario).model_validate(data)
    except ValidationError as error:
        asked = ", ".join(f"{key}={value}" for key, value in settings.items())
        complaint = document.explain(type(scenario), error)[1]
        raise ConfigError(f"with {asked}: {complaint}" + "." * (complaint[-1] != "?")) from None


def _put(node: Any, path: list[str], value: str | None, key: str) -> None:
    head, *rest = path
    if isinstance(node, list) and all(isinstance(item, dict) for item in node):
        dotted = ".".join(path)  # a name may hold dots
        named = [
            (item, dotted.removeprefix(f"{label}.").split("."))
            for n, item in enumerate(node)
            for label in (str(n), item.get("name"))
            if dotted.startswith(f"{label}.")
        ]
        if rest and not named and head not in _NESTED:
            raise ConfigError(f"{key} names no value: that list has no item {head!r}.")
        for item, inner in named or [(item, path) for item in node]:
            _put(item, inner, value, key)
    elif not isinstance(node, dict):
        raise ConfigError(f"{key} names no value: nothing lies below the key before {head!r}.")
    elif rest:
        node[head] = node.get(head) or ([] if head in ("stores", "systems") else {})
        _put(node[head], rest, value, key)
    else:
        node[head] = value
        node.pop(f"{head}_bounds", None)
