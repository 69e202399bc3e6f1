"""The stores and collections at one moment: catalogue rows joined with their configuration."""

from collections.abc import Collection as Some
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

from archops.config.files import Config
from archops.config.schema import Level, StoreSettings
from archops.core import health
from archops.core.errors import BadConfig, unknown
from archops.core.health import Health, Mark, Marks


class Mode(StrEnum):
    """What an operator decided about a store."""

    ONLINE = "online"
    OFFLINE = "offline"
    DRAINING = "draining"
    LOST = "lost"
    RETIRED = "retired"


@dataclass(frozen=True)
class StoreView:
    id: int
    name: str
    settings: StoreSettings
    domains: Mapping[str, str]
    mode: Mode
    configured: bool = True
    suspect: str | None = None
    suspect_since: float | None = None
    cleared_at: float | None = None
    unreachable: str | None = None
    unreachable_since: float | None = None
    total: int | None = None
    free: int | None = None

    def as_probed(self, down: Mapping[int, str | None]) -> "StoreView":
        """With a fresh answer from a probe, if `down` has one, in place of the recorded one."""
        return replace(self, unreachable=down[self.id]) if self.id in down and not self.closed else self

    @property
    def gone(self) -> bool:
        return self.mode in (Mode.LOST, Mode.RETIRED)

    @property
    def counts(self) -> bool:
        """Whether its copies can be good."""
        return not self.gone and not self.suspect

    @property
    def closed(self) -> str | None:
        """Why no job may touch it, whether or not it would answer."""
        if self.gone or self.mode == Mode.OFFLINE:
            return f"an operator set it {self.mode}"
        return None if self.configured else f"stores/{self.name}.yaml is missing"

    @property
    def refuses(self) -> str | None:
        """Why it takes no new copies."""
        if self.mode != Mode.ONLINE:
            return f"is {self.mode}"
        return "is suspect" if self.suspect else "is read-only" if self.settings.read_only else None

    @property
    def state(self) -> str:
        if self.gone or self.mode == Mode.OFFLINE:
            return self.mode.value
        if self.unreachable or not self.configured:
            return "unreachable"
        return "suspect" if self.suspect else self.mode.value


@dataclass(frozen=True)
class CollectionView:
    id: int
    name: str
    owner: str
    level_name: str
    level: Level
    archivable: bool
    changed_at: float
    copies_asked: int


HOSTED = "peer@"
"""What the names of the collections start with that hold other archives' copies."""


def _level(config: Config, collection: Any) -> Level:
    """A peer's copies go to no peer: it might be their owner, and hand them back for ever."""
    level = config.archive.levels[collection.level]
    if not collection.name.startswith(HOSTED):
        return level
    own = [name for name, s in config.stores.items() if level.allows(name) and not s.is_peer]
    return level.model_copy(update={"stores": (*own,) or ("",)})


class Estate:
    def __init__(self, config: Config, stores: Sequence[Any], collections: Sequence[Any]) -> None:
        self.config = config
        named = {settings.id: (name, settings) for name, settings in config.stores.items()}
        self.stores: dict[int, StoreView] = {}
        for row in stores:
            absent = (
                StoreSettings.model_construct(id=row.uid, location="", site="")
                if row.uid not in named
                else None
            )
            name, settings = (row.name, absent) if absent else named[row.uid]
            self.stores[row.id] = StoreView(
                row.id, name, settings, {} if absent else config.domains(settings), Mode(row.mode), not absent,
                row.suspect, row.suspect_since, row.cleared_at, row.unreachable, row.unreachable_since,
                row.total, row.free,
            )  # fmt: skip
        self.collections: dict[int, CollectionView] = {}
        for row in collections:
            if row.level not in config.archive.levels:
                raise BadConfig(
                    f'collection "{row.name}" has the level "{row.level}", which is not in archive.yaml.\n'
                    "Put the level back. To drop it, first run: archops collection set NAME --level OTHER"
                )
            self.collections[row.id] = CollectionView(
                row.id, row.name, row.owner, row.level, _level(config, row), row.archivable,
                row.changed_at, row.copies_asked,
            )  # fmt: skip
        self._counting = {store.id for store in self.stores.values() if store.counts}
        self._shortfalls: dict[tuple[int, tuple[int, ...]], int] = {}

    def store(self, name: str) -> StoreView:
        found = [store for store in self.stores.values() if store.name == name]
        if not found:
            raise unknown("store", name, (store.name for store in self.stores.values()))
        return max(found, key=lambda store: store.configured)

    def collection(self, name: str) -> CollectionView:
        for collection in self.collections.values():
            if collection.name == name:
                return collection
        raise unknown("collection", name, (c.name for c in self.collections.values()))

    def preferred(self, params: Mapping[str, Any]) -> list[int]:
        """The stores that a job's `prefer` names."""
        return [self.store(name).id for name in params.get("prefer") or ()]

    def present(self) -> list[StoreView]:
        """The stores that are neither lost nor retired."""
        return [store for store in self.stores.values() if not store.gone]

    def good(self, marks: Marks, without: Some[int] = ()) -> tuple[int, ...]:
        """The stores that hold a good copy."""
        return tuple(
            [s for s, m in marks.items() if m is Mark.OK and s in self._counting and s not in without]
        )

    def shortfall(self, collection_id: int, stores: Iterable[int]) -> int:
        """How far good copies in these stores are from the collection's level; 0 if they meet it."""
        key = collection_id, tuple(stores)
        if (found := self._shortfalls.get(key)) is None:
            domains = [self.stores[store].domains for store in key[1]]
            found = self._shortfalls[key] = health.shortfall(self.collections[collection_id].level, domains)
        return found

    def helps(self, collection_id: int, good: Sequence[int], store: int) -> bool:
        """Whether a further copy in `store` would bring these nearer to the level."""
        level = self.collections[collection_id].level
        before, after = ([self.stores[s].domains for s in held] for held in (good, [*good, store]))
        return health.gaps(level, after) < health.gaps(level, before)

    def helpful(self, collection_id: int, good: Sequence[int]) -> list[int]:
        """The stores that take new copies, and in which one `helps`."""
        level = self.collections[collection_id].level
        open_ = [v.id for v in self.present() if v.id not in good and not v.refuses and level.allows(v.name)]
        return [store for store in open_ if self.helps(collection_id, good, store)]

    def health(self, collection_id: int, marks: Marks, without: Some[int] = ()) -> Health:
        """A version's health, as it would be if the stores in `without` were lost."""
        if not self.shortfall(collection_id, self.good(marks, without)):
            return Health.HEALTHY
        hope = any(
            mark not in health.DAMAGED and not self.stores[store].gone and store not in without
            for store, mark in marks.items()
        )
        return Health.AT_RISK if hope else Health.LOST

    def danger(self, collection_id: int, pattern: str, without: Some[int] = ()) -> tuple[Health, int]:
        """The health and the good copies of a file's worst version. Sorts the worst first."""
        return min(
            (self.health(collection_id, marks, without), len(self.good(marks, without)))
            for marks in health.each_version(pattern)
        )
