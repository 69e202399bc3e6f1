"""What a simulated store holds and what is wrong with it, apart from the time that anything takes."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

from archops.config.drill.equipment import Equipment
from archops.config.units import YEAR
from archops.storage.contract import Info, Key
from archops.storage.errors import Changed, Full, NotFound, StoreError, Taken, Unreachable, Unreadable
from archops.storage.layout import MARKER, PARTIAL, QUARANTINE, RESTORING

_DISK = 10**12
_NO_COPIES = (PARTIAL, QUARANTINE, RESTORING)


class Blob(NamedTuple):
    data: bytes
    info: Info
    volume: int = 0
    """The cartridge or disk that it lies on."""
    position: int = 0
    readable: bool = True

    @property
    def nominal(self) -> bool:
        """Whether it stands for a larger file. Markers and manifests do not: they take no time, and never rot."""
        return self.info.size != len(self.data)


class Watcher:
    """Is told of every copy that comes, goes or is read. Partial writes and quarantined bytes are no copies."""

    def came(self, store: str, key: Key, blob: Blob) -> None: ...

    def went(self, store: str, blob: Blob, by_engine: bool) -> None: ...

    def read(self, store: str, blob: Blob) -> None: ...

    def worn(self, store: str, blob: Blob) -> None:
        """A read is about to damage this copy."""


def garbled(data: bytes) -> bytes:
    """Other bytes of the same length. No number of garblings gives the original back."""
    return bytes([254 if data[:1] == b"\xff" else 255]) + data[1:] if data else data


class Medium:
    def __init__(
        self, name: str, equipment: Equipment, rng: random.Random, age: Callable[[], float], watcher: Watcher
    ) -> None:
        """`age` gives the seconds since the drill began, for the trends."""
        self.name, self.equipment, self._rng, self._age, self._watcher = name, equipment, rng, age, watcher
        self.blobs: dict[Key, Blob] = {}
        self.hidden: list[dict[Key, Blob]] = []
        """Copies that are out of sight for a time."""
        self.used = 0
        self._files = self._file_bytes = self._written = self._positions = 0
        self.wear = 0.0
        self.rot_factors: list[float] = []
        self.price_factors: list[float] = []
        """Of several at once, the largest counts."""
        self.outages: list[str] = []
        self.garbling: list[float] = []
        """The share of writes that each fault spoils."""
        self.dead = False
        self.read_cost = 0.0

    def trend(self, name: str) -> float:
        factor: float = getattr(self.equipment.trends, name) ** (self._age() / YEAR)
        return factor

    def storage_price(self) -> float:
        """Of a GB for a year."""
        return self.equipment.storage_price * self.trend("storage_price") * max(self.price_factors, default=1)

    def rot_rate(self) -> float:
        """Errors a second among all its copies."""
        mean = self.equipment.scaled("latent", self._file_bytes // self._files) if self._files else 0
        return self._files * mean * self.trend("latent") * max(self.rot_factors, default=1) / YEAR

    def copies(self) -> list[Key]:
        return [key for key, blob in self.blobs.items() if blob.nominal and not key.startswith(_NO_COPIES)]

    def victim(self) -> Key:
        """The copy that one error at rest falls on."""
        keys = self.copies()
        by_size = "latent" in self.equipment.grows_with_size
        return self._rng.choices(keys, [self.blobs[key].info.size for key in keys] if by_size else None)[0]

    def _count(self, key: Key, blob: Blob, sign: int) -> bool:
        self.used += sign * blob.info.size
        if counts := blob.nominal and not key.startswith(_NO_COPIES):
            self._files += sign
            self._file_bytes += sign * blob.info.size
        return counts

    def put(self, key: Key, blob: Blob) -> None:
        self.blobs[key] = blob
        if self._count(key, blob, 1):
            self._watcher.came(self.name, key, blob)

    def drop(self, key: Key, *, by_engine: bool = False) -> None:
        if self._count(key, blob := self.blobs.pop(key), -1):
            self._watcher.went(self.name, blob, by_engine)

    def spoil(self, key: Key, *, mtime_ns: int | None = None, readable: bool = True) -> None:
        blob = self.blobs[key]
        info = blob.info._replace(mtime_ns=mtime_ns) if mtime_ns else blob.info
        self.drop(key)
        self.put(key, blob._replace(data=garbled(blob.data), info=info, readable=readable and blob.readable))

    def hide(self, keys: list[Key]) -> dict[Key, Blob]:
        self.hidden.append(away := {key: self.blobs.pop(key) for key in keys})
        for key, blob in away.items():
            self._count(key, blob, -1)
        return away

    def reveal(self, away: dict[Key, Blob]) -> None:
        """What was written at their keys meanwhile stays."""
        self.hidden = [each for each in self.hidden if each is not away]
        for key, blob in away.items():
            if key in self.blobs:
                self._watcher.went(self.name, blob, False)
            else:
                self.blobs[key] = blob
                self._count(key, blob, 1)
        away.clear()

    def wipe(self) -> None:
        """All is gone but the marker, and nothing can be written again."""
        self.dead = True
        for away in self.hidden:
            self.reveal(away)
        for key in [key for key in self.blobs if key != MARKER]:
            self.drop(key)

    def look(self, key: Key) -> Blob | None:
        if self.outages:
            raise Unreachable(self.outages[0])
        return self.blobs.get(key)

    def find(self, key: Key) -> Blob:
        if (blob := self.look(key)) is None:
            raise NotFound("no such file")
        return blob

    def read(self, key: Key) -> Blob:
        if (blob := self.find(key)).nominal:
            equipment, size = self.equipment, blob.info.size
            price = equipment.read_price_file + equipment.read_price_gb * size / 1e9
            self.read_cost += price * max(self.price_factors, default=1) * self.trend("read_price")
            errors = self.wear and self.wear * equipment.scaled("read_damage", size)
            if errors and self._rng.random() < -math.expm1(-errors * self.trend("read_damage")):
                self._watcher.worn(self.name, blob)
                self.spoil(key)
                blob = self.blobs[key]
            self._watcher.read(self.name, blob)
        if not blob.readable:
            raise Unreadable("a media error")
        return blob

    def write(self, key: Key, data: bytes, info: Info) -> None:
        if self.look(key) is not None:
            raise Taken("something is there already")
        if self.dead:
            raise StoreError("an input/output error")
        if self.used + info.size > (self.equipment.capacity or math.inf):
            raise Full("no space is left")
        if any(self._rng.random() < share for share in self.garbling):
            data = garbled(data)
        blob = Blob(data, Info(info.size, info.mtime_ns, info.mode))
        if blob.nominal:
            volume = self._written // (self.equipment.tape.cartridge if self.equipment.tape else _DISK)
            self._written, self._positions = self._written + info.size, self._positions + 1
            blob = blob._replace(volume=volume + 1, position=self._positions)
        self.put(key, blob)

    def remove(self, key: Key, expect: Info | None) -> None:
        if (blob := self.look(key)) is None:
            return
        if expect and (expect.size, expect.mtime_ns) != (blob.info.size, blob.info.mtime_ns):
            raise Changed("it has changed")
        self.drop(key, by_engine=True)

    def move(self, old: Key, new: Key) -> None:
        blob = self.find(old)
        if new in self.blobs:
            raise Taken("something is there already")
        self.put(new, blob)
        self.drop(old, by_engine=True)
