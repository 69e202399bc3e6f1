"""What a drill's scenario may hold. docs/scenarios.md explains each key."""

from collections.abc import Iterator
from functools import cache
from importlib import resources
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from archops.config import document, units
from archops.config.document import Where, misplaced
from archops.config.drill.equipment import Equipment, overlaid, shipped_values
from archops.config.drill.faults import Fault, Names
from archops.config.drill.orders import INSTRUCTORS, LEAST_BUSY, Line
from archops.config.forecast import Number
from archops.config.schema import DEFAULT_LEVEL, FORMAT, Duration, Format, Level, Name, Section, Size, Suspect

MAX_FILES = 100_000
MAX_STORES = 16
MAX_ARRIVALS = 10_000
"""Of one kind of request, or of one recurring entry, in a whole drill."""
SANDBOX = "sandbox"
EVENTS = (
    "added", "below_level", "blocked", "checked", "collection", "copied", "corrupt", "damage", "digest", "entered",
    "failed", "flaky", "job", "level", "lost", "manifests", "missing", "moved", "news", "ok", "quarantined",
    "reachable", "read", "rebuilt", "repaired", "skipped", "store", "suspect", "trimmed", "unchecked", "unknown",
    "unreachable", "worker",
)  # fmt: skip
"""The kinds of event in a drill's log. A cue for any other would wait for ever."""


def _moment(value: Any) -> Any:
    return 0 if value == "0" else units.parse_duration(value) if isinstance(value, str) else value


def _length(seconds: float) -> float:
    if not units.HOUR <= seconds <= 100 * units.YEAR:
        raise ValueError("a drill lasts from 1h to 100y")
    return seconds


@cache
def templates() -> dict[str, Any]:
    return shipped_values("templates.yaml")


def _template(name: str) -> str:
    if name not in templates():
        raise ValueError(f"there is no template {name!r}; there are {', '.join(templates())}")
    return name


def _event(kind: str) -> str:
    if kind.lower() not in EVENTS:
        raise ValueError(f"there is no event {kind!r}; there are {', '.join(EVENTS)}")
    return kind.lower()


Moment = Annotated[float, BeforeValidator(_moment), Field(ge=0)]
Files = Annotated[int, Field(ge=1, le=MAX_FILES)]


class Holding(Section):
    files: Files
    file_size: Annotated[Size, Field(ge=1000, le=10**14)] = 25 * 10**9
    level: Name = DEFAULT_LEVEL
    stores: Names = ()
    """Where its copies lie at the start, as far as the level leaves a choice."""


class Archive(Section):
    template: Annotated[str, AfterValidator(_template)] | None = None
    stores: dict[Name, Equipment] = Field(min_length=1, max_length=MAX_STORES)
    levels: dict[Name, Level] = Field(default_factory=lambda: {DEFAULT_LEVEL: Level()})
    collections: dict[Name, Holding] = Field(min_length=1, max_length=32)
    suspect: Suspect = Field(default_factory=Suspect)
    wear: Annotated[Number, Field(le=1000)] = 1
    """Multiplies every store's own damage, at rest and on reading."""

    @model_validator(mode="before")
    @classmethod
    def _from_template(cls, own: Any) -> Any:
        return overlaid(templates().get(str(own.get("template"))), own) if isinstance(own, dict) else own


class Flow(Section):
    """Requests that arrive at random, `every` so long on average, each for `files` files."""

    every: Duration | None = None
    files: Annotated[int, Field(ge=1, le=400)] = 1
    collection: Name | None = None
    route: Name = LEAST_BUSY


class Traffic(Section):
    ingest: Flow = Field(default_factory=Flow)
    access: Flow = Field(default_factory=Flow)


class Entry(Fault):
    """One line of the timeline."""

    at: Moment = 0
    within: Moment = 0
    """It comes at a random time from `at` to so much later."""
    every: Duration | None = None
    unless_serviced: Name | None = None
    news: str | None = None
    do: Line | None = None

    @model_validator(mode="after")
    def _something(self) -> Self:
        if not (self.fault or self.news or self.do):
            raise ValueError("an entry needs a fault, news or an order to do")
        return self


class Objectives(Section):
    """Each is the most that still passes."""

    files_lost: int | None = Field(default=None, ge=0)
    files_at_risk: int | None = Field(default=None, ge=0)
    time_at_risk: Moment | None = None
    access_delay: Duration | None = None
    ingest_delay: Duration | None = None
    budget: Number | None = None
    alerts: int | None = Field(default=None, ge=0)


class Cue(Section):
    """An event in the archive's log, which any operator can read."""

    event: Annotated[str, AfterValidator(_event)] | None = None
    store: Name | None = None
    says: str = ""

    @model_validator(mode="before")
    @classmethod
    def _short(cls, value: Any) -> Any:
        return {"event": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _specific(self) -> Self:
        if not (self.event or self.store or self.says):
            raise ValueError("name an event, a store or what it says")
        return self


class Hint(Section):
    when: Cue | None = None
    say: str


class Step(Section):
    """Waits for its cue, if it has one, and then for `after`."""

    when: Cue | None = None
    after: Moment = 0
    do: Line


Difficulty = Annotated[Literal["lesson", "easy", "medium", "hard"], BeforeValidator(lambda v: str(v).lower())]


class Scenario(Section):
    format: Format = FORMAT
    title: str = Field(min_length=1, max_length=60)
    difficulty: Difficulty = "medium"
    briefing: str = ""
    lesson: str = ""
    duration: Annotated[Duration, AfterValidator(_length)]
    guided: bool = False
    sandbox: bool = False
    archive: Archive
    traffic: Traffic = Field(default_factory=Traffic)
    timeline: tuple[Entry, ...] = Field(default=(), max_length=MAX_ARRIVALS)
    objectives: Objectives = Objectives(files_lost=0)
    hints: tuple[Hint, ...] = ()
    reference: tuple[Step, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for where, complaint in (*self._unknown_names(), *self._excesses()):
            raise misplaced(where, complaint)
        return self

    def _unknown_names(self) -> Iterator[tuple[Where, str]]:
        archive = self.archive
        orders = [(("timeline", n, "do"), e.do) for n, e in enumerate(self.timeline) if e.do]
        orders += [(("reference", n, "do"), step.do) for n, step in enumerate(self.reference)]
        bought = [order.values for _, order in orders if order.verb == "buy"]
        known = {
            "store": [*archive.stores, *(values["name"] for values in bought)],
            "site": [
                *(store.site or name for name, store in archive.stores.items()),
                *(values.get("site") or values["name"] for values in bought),
            ],
            "level": [*archive.levels, *(o.values["name"] for _, o in orders if o.verb == "forecast adopt")],
            "collection": list(archive.collections),
        }
        for where, what, name in (*self._names(), *_named_in(orders)):
            if name is not None and name != LEAST_BUSY and name not in known[what]:
                yield where, f"there is no {what} {name!r}; there are {', '.join(dict.fromkeys(known[what]))}"
        for n, entry in enumerate(self.timeline):
            if not any(entry.domain.items() <= store.domains.items() for store in archive.stores.values()):
                yield ("timeline", n, "domain"), "no store has these domains"

    def _names(self) -> Iterator[tuple[Where, str, str | None]]:
        for name, holding in self.archive.collections.items():
            yield ("archive", "collections", name, "level"), "level", holding.level
            yield from ((("archive", "collections", name, "stores"), "store", s) for s in holding.stores)
        for name, level in self.archive.levels.items():
            for store in (*(level.stores or ()), level.cold.store if level.cold else None):
                yield ("archive", "levels", name), "store", store
        for name, flow in self.traffic:
            yield ("traffic", name, "collection"), "collection", flow.collection
            yield ("traffic", name, "route"), "store", flow.route
        for n, entry in enumerate(self.timeline):
            yield from ((("timeline", n, "store"), "store", name) for name in entry.store)
            yield ("timeline", n, "unless_serviced"), "store", entry.unless_serviced
            yield ("timeline", n, "site"), "site", entry.site
        for key in ("hints", "reference"):
            for n, each in enumerate(getattr(self, key)):
                yield (key, n, "when"), "store", each.when and each.when.store

    def _excesses(self) -> Iterator[tuple[Where, str]]:
        archive, too_often = self.archive, f"that is more than {MAX_ARRIVALS:,} times in the drill"
        if sum(holding.files for holding in archive.collections.values()) > MAX_FILES:
            yield (
                ("archive", "collections"),
                f"a drill holds {MAX_FILES:,} files at most; make them larger instead",
            )
        for name, level in archive.levels.items():
            if self.duration / level.audit.every * level.audit.segments > MAX_ARRIVALS:
                yield ("archive", "levels", name, "audit"), too_often
        for name, flow in self.traffic:
            if flow.every and self.duration / flow.every > MAX_ARRIVALS:
                yield ("traffic", name, "every"), too_often
        if (flow := self.traffic.ingest).every and self.duration / flow.every * flow.files > MAX_FILES:
            yield ("traffic", "ingest"), f"that is more than {MAX_FILES:,} files in the drill"
        for n, entry in enumerate(self.timeline):
            if entry.at > self.duration:
                yield ("timeline", n, "at"), "that is after the drill's end"
            if entry.every and self.duration / entry.every > MAX_ARRIVALS:
                yield ("timeline", n, "every"), too_often
        for n, step in enumerate(self.reference):
            if step.do.verb in INSTRUCTORS:
                yield ("reference", n, "do"), f"{step.do.verb} is not in an operator's power"


def _named_in(orders: list[Any]) -> Iterator[tuple[Where, str, str | None]]:
    for where, order in orders:
        for key in ("store", "source", "target", "to", "collection", "level", "site"):
            value, what = order.values.get(key), "store" if key in ("source", "target", "to") else key
            yield from ((where, what, name) for name in (value if isinstance(value, list) else [value]))


def parse(text: str, source: str) -> Scenario:
    return document.parse(text, Scenario, source)


def shipped() -> dict[str, str]:
    """The text of each scenario that comes with archops, by name, in the order of a course."""
    files = sorted(
        resources.files("archops.config.drill").joinpath("shipped").iterdir(), key=lambda f: f.name
    )
    return {file.name[3:].removesuffix(".yaml"): file.read_text("utf-8") for file in files}
