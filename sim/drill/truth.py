"""What is really so in a drill. The operator sees none of it before the debrief."""

from collections import Counter, defaultdict
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field

from archops.sim.drill.catalogue import Logged
from archops.sim.stores.medium import Blob, Watcher
from archops.storage.contract import Key

JOB_BEGAN: ContextVar[float] = ContextVar("job_began", default=0.0)
"""When the job that is acting was taken by its holder."""

_SIGNS = ("corrupt", "missing", "unchecked", "quarantined", "unreachable", "suspect")


@dataclass(eq=False, slots=True)
class Hit:
    """One copy that a fault struck."""

    incident: "Incident"
    store: str
    file: "File"
    at: float
    found_at: float | None = None
    mended_at: float | None = None


@dataclass(eq=False, slots=True)
class File:
    collection: str
    path: bytes
    data: bytes
    size: int
    wanted: int
    """The copies that its level asked for when the drill began."""
    arrived_at: float
    accepted_at: float | None = None
    copies: Counter[str] = field(default_factory=Counter)
    """The intact ones, by store."""
    read_at: dict[str, float] = field(default_factory=dict)
    unmended: list[Hit] = field(default_factory=list)

    @property
    def state(self) -> str | None:
        if self.accepted_at is None:
            return None
        return "safe" if len(self.copies) >= self.wanted else "at_risk" if self.copies else "lost"


@dataclass(eq=False)
class Incident:
    at: float
    kind: str
    stores: tuple[str, ...]
    lasting: bool = False
    """Whether it is a state, such as an outage, that has yet to end."""
    ended_at: float | None = None
    told_at: float | None = None
    found_at: float | None = None
    hits: list[Hit] = field(default_factory=list)


class Truth(Watcher):
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self.by_data: dict[bytes, File] = {}
        self._by_name: dict[tuple[str | None, bytes | None], File] = {}
        self.accepted: dict[str, list[File]] = defaultdict(list)
        self.states: Counter[str | None] = Counter()
        self.incidents: list[Incident] = []
        self._wear: dict[str, Incident] = {}
        self._unfound: dict[tuple[str | None, File], list[Hit]] = defaultdict(list)
        self.violations: list[str] = []
        """What the engine must never do, and did."""
        self._exposure = self._counted_at = 0.0

    def create(self, collection: str, path: bytes, size: int, wanted: int) -> File:
        file = File(collection, path, b"%s/%s" % (collection.encode(), path), size, wanted, self._now())
        self.by_data[file.data] = self._by_name[collection, path] = file
        return file

    def exposure(self) -> float:
        """Files times the seconds for which they were at risk or lost."""
        return self._exposure + (self.states["at_risk"] + self.states["lost"]) * (
            self._now() - self._counted_at
        )

    def _moved(self, file: File, before: str | None) -> None:
        if (state := file.state) != before:
            self._exposure, self._counted_at = self.exposure(), self._now()
            self.states[before] -= 1
            self.states[state] += 1
        while state == "safe" and file.unmended:
            file.unmended.pop().mended_at = self._now()

    def came(self, store: str, key: Key, blob: Blob) -> None:
        if file := self.by_data.get(blob.data):
            before = file.state
            file.copies[store] += 1
            self._moved(file, before)

    def went(self, store: str, blob: Blob, by_engine: bool) -> None:
        if not (file := self.by_data.get(blob.data)):
            return
        before = file.state
        file.copies -= Counter({store: 1})
        if by_engine and store not in file.copies:
            file.read_at.pop(store, None)
            # No engine can help it if a copy dies between its job's reading it and the other's delete.
            if before and not file.copies and max(file.read_at.values(), default=-1) < JOB_BEGAN.get():
                self.violations.append(f"the last good copy of {file.data.decode()} was removed from {store}")
        self._moved(file, before)

    def read(self, store: str, blob: Blob) -> None:
        if file := self.by_data.get(blob.data):
            file.read_at[store] = self._now()

    def worn(self, store: str, blob: Blob) -> None:
        self.hit(self.wear(store), store, blob)

    def begin(self, kind: str, stores: tuple[str, ...]) -> Incident:
        self.incidents.append(Incident(self._now(), kind, stores))
        return self.incidents[-1]

    def wear(self, store: str) -> Incident:
        """All the damage that a store does by itself, as one incident."""
        if store not in self._wear:
            self._wear[store] = self.begin("wear", (store,))
        return self._wear[store]

    def hit(self, incident: Incident, store: str, blob: Blob, *, for_good: bool = True) -> None:
        """Call it just before the copy is harmed. One that was bad already counts for nothing."""
        if file := self.by_data.get(blob.data):
            incident.hits.append(hit := Hit(incident, store, file, self._now()))
            self._unfound[store, file].append(hit)
            if for_good:
                file.unmended.append(hit)
            else:
                hit.mended_at = hit.at

    def logged(self, event: Logged) -> None:
        """Learn what the engine has come to know."""
        file = self._by_name.get((event.collection, event.path))
        if event.kind == "added" and file and file.accepted_at is None:
            file.accepted_at = event.at
            self.accepted[file.collection].append(file)
            self._moved(file, None)
        if event.severity == "info" or event.kind not in _SIGNS:
            return
        found = []
        for hit in self._unfound.pop((event.store, file), ()) if file else ():
            hit.found_at = event.at
            found.append(hit.incident)
        kinds = {"unreachable": ("outage", "destruction"), "quarantined": ("bad-writes",)}.get(event.kind, ())
        if kinds:
            found += [
                i for i in self.incidents if i.kind in kinds and event.store in i.stores and not i.ended_at
            ]
        for incident in found:
            incident.found_at = event.at if incident.found_at is None else incident.found_at
