"""A simulated tape library: cartridges, positions, drives that mount them, and a disk cache in front."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import anyio

from archops.sim.stores.medium import Blob, Medium
from archops.sim.stores.store import SimStore, attempt
from archops.storage.clock import Clock
from archops.storage.contract import Ability, Info, Key, Library, Location, Meter, Spec
from archops.storage.errors import NeedsRecall, StoreError

_CACHE_SPEED = 500e6


class SimTape(SimStore):
    """The cache pushes out what came in longest ago."""

    def __init__(self, spec: Spec, medium: Medium, clock: Clock) -> None:
        super().__init__(spec, medium, clock)
        assert self.equipment.tape
        self._tape = self.equipment.tape
        self.abilities |= {Ability.LOCATE, Ability.RECALL, Ability.RELEASE}
        self.resize(self.pool.size)
        self.mounts = 0
        self._heads: dict[int, int] = {}
        """For each cartridge in an idle drive, the position last read; the longest idle first."""
        self._cartridges: dict[int, anyio.Lock] = defaultdict(anyio.Lock)
        self._cache: dict[int, int] = {}
        """Sizes by position, the oldest first."""
        self._cached_bytes = 0

    def resize(self, resources: int) -> None:
        super().resize(resources)
        self.library = Library(resources, self._tape.cache, self.equipment.bandwidth)

    def _cached(self, blob: Blob) -> bool:
        return self.instant or not blob.nominal or blob.position in self._cache

    def _keep(self, blob: Blob) -> None:
        self._cached_bytes += blob.info.size - self._cache.pop(blob.position, 0)
        self._cache[blob.position] = blob.info.size
        while self._cached_bytes > self._tape.cache and len(self._cache) > 1:
            self._cached_bytes -= self._cache.pop(next(iter(self._cache)))

    async def _fetch(self, blobs: Sequence[Blob]) -> None:
        """One call to the library. It reads in the order given."""
        self.queued += len(blobs)
        try:
            await self.clock.sleep(self.equipment.latency)
            for volume, run in groupby(blobs, lambda blob: blob.volume):
                await self._wind(volume, list(run))
        finally:
            self.queued -= len(blobs)

    async def _wind(self, volume: int, blobs: Sequence[Blob]) -> None:
        async with self._cartridges[volume], self.pool.one():
            head, seconds = self._heads.pop(volume, None), 0.0
            if head is None:
                self.mounts, seconds = self.mounts + 1, self._tape.mount
            while self._heads and len(self._heads) + self.pool.busy > self.pool.working:
                del self._heads[next(iter(self._heads))]
            for blob in blobs:
                seconds += blob.info.size / self.equipment.bandwidth
                seconds += self._tape.seek * (blob.position - 1 != head)
                head = blob.position
            await self.clock.sleep(seconds)
            self._heads[volume] = head or 0
        for blob in blobs:
            self._keep(blob)

    def _locate(self, key: Key) -> Location:
        blob = self.medium.find(key)
        return Location(self._cached(blob), f"T{blob.volume:05}", blob.position)

    async def locate_many(self, keys: Sequence[Key]) -> Sequence[Location | StoreError]:
        return [attempt(self._locate, key) for key in keys]

    async def recall_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        found = [attempt(self.medium.find, key) for key in keys]
        if offline := [blob for blob in found if isinstance(blob, Blob) and not self._cached(blob)]:
            await self._fetch(offline)
        return [each if isinstance(each, StoreError) else None for each in found]

    async def release_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        found = [attempt(self.medium.find, key) for key in keys]
        for blob in found:
            self._cached_bytes -= self._cache.pop(blob.position, 0) if isinstance(blob, Blob) else 0
        return [each if isinstance(each, StoreError) else None for each in found]

    def _read_cached(self, key: Key) -> Blob:
        if not self._cached(self.medium.find(key)):
            raise NeedsRecall("it is on tape")
        return self.medium.read(key)

    async def _read(self, keys: Sequence[Key], meter: Meter | None) -> list[Blob | StoreError]:
        found = [attempt(self._read_cached, key) for key in keys]
        size = sum(blob.info.size for blob in found if isinstance(blob, Blob) and blob.nominal)
        if size and not self.instant:
            await self.clock.sleep(size / _CACHE_SPEED)
        if meter:
            await meter(size)
        return found

    def _seconds(self, size: int) -> float:
        return size / self.equipment.bandwidth

    async def _spend(self, seconds: float) -> None:
        """A write holds a drive until it is on tape."""
        await self.clock.sleep(self.equipment.latency + seconds)

    def _write(self, key: Key, data: bytes | StoreError, info: Info) -> None:
        super()._write(key, data, info)
        if (blob := self.medium.blobs[key]).nominal and not self.instant:
            self._keep(blob)
