"""Brings offline copies online when a batch reads them, and remembers where each read came from."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from sqlalchemy import select

from archops.config.units import format_size
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.jobs.reach import Reach
from archops.core.results import MOUNTS
from archops.storage.contract import Ability, Info, Key, Location, Store
from archops.storage.errors import NeedsRecall, StoreError, Unreachable
from archops.storage.wrappers import Call, Wrapper

_UNKNOWN = Location(online=False)


def loads(
    places: Mapping[Key, Location], sizes: Mapping[Key, int], room: float
) -> Iterator[tuple[str, list[Key]]]:
    """Cut keys into recalls: each of one volume, in reading order, and within `room` if it is several files."""
    ordered = sorted(places, key=lambda key: (places[key].volume or "", places[key].position or 0))
    for volume, keys in groupby(ordered, lambda key: places[key].volume or ""):
        load: list[Key] = []
        size = 0
        for key in keys:
            if load and size + sizes.get(key, 0) > room:
                yield volume, load
                load, size = [], 0
            load.append(key)
            size += sizes.get(key, 0)
        yield volume, load


class Recalling(Wrapper):
    """One batch's view of a store that can locate or recall. A read of an offline copy recalls it first."""

    def __init__(self, inner: Store, store_id: int, reach: Reach) -> None:
        super().__init__(inner)
        self._id, self._reach = store_id, reach
        self.fetched: dict[Key, str] = {}
        """What this job brought online, and from which volume."""
        self.refused: dict[Key, StoreError] = {}
        """What it could not. Nothing is asked for twice."""
        self.read: dict[Key, str | None] = {}
        """For each key that was read, its volume; None for the disk cache."""

    async def around(self, operation: str, items: Sequence[Any], call: Call) -> Sequence[Any]:
        results = list(await call(items))
        keys = [item if isinstance(item, bytes) else item[0] for item in items]
        if operation in ("get", "checksum"):
            self._note(keys, results)
            offline = {keys[n]: n for n, result in enumerate(results) if isinstance(result, NeedsRecall)}
            before: list[Key] = []
            for volume, load in await self._loads([key for key in offline if key not in self.refused]):
                if operation == "checksum":  # what `get` gives may be read only later
                    await self.let_go(before)
                before = await self.fetch(volume, load)
                answers = await call([items[offline[key]] for key in before]) if before else []
                self._note(before, answers)
                for key, answer in zip(before, answers, strict=True):
                    results[offline[key]] = answer
            for key, n in offline.items():
                if isinstance(results[n], NeedsRecall):
                    if key in self.fetched:
                        self.refused.setdefault(key, NeedsRecall("it is still offline after its recall"))
                    results[n] = self.refused.get(key, results[n])
        elif operation in ("delete", "rename", "release"):
            for key, error in zip(keys, results, strict=True):
                if not error and key in self.fetched:
                    del self.fetched[key]
        return results

    def _note(self, keys: Sequence[Key], results: Sequence[object]) -> None:
        direct = Ability.RECALL not in self.abilities
        for key, result in zip(keys, results, strict=True):
            if not isinstance(result, StoreError):
                self.read[key] = self.fetched.get(key, "" if direct else None)

    async def _loads(self, keys: Sequence[Key]) -> list[tuple[str, list[Key]]]:
        if not keys:
            return []
        places = dict.fromkeys(keys, _UNKNOWN)
        if self.library:
            for key, place in zip(keys, await self.locate_many(keys), strict=True):
                places[key] = place if isinstance(place, Location) else _UNKNOWN
        if not (cache := self.library and self.library.cache):
            return list(loads(places, {}, float("inf")))
        found = zip(keys, await self.exists_many(keys), strict=True)
        sizes = {key: info.size for key, info in found if isinstance(info, Info)}
        for key, size in sizes.items():
            if size > cache:
                del places[key]
                self.refused[key] = NeedsRecall(f"it is larger than the disk cache ({format_size(cache)})")
        return list(loads(places, sizes, cache))

    async def fetch(self, volume: str, keys: Sequence[Key]) -> list[Key]:
        """Recall keys of one volume, in this order. Give those that are then online."""
        self.mount(volume)
        if Ability.RECALL not in self.abilities or not keys:
            return []
        online = []
        for key, error in zip(keys, await self.recall_many(keys), strict=True):
            if error is None:
                self.fetched[key] = volume
                online.append(key)
            elif isinstance(error, NeedsRecall):
                self.refused[key] = error
                self._reach.pending[self._id] = "recalls"
            else:
                unreachable = isinstance(error, Unreachable)
                self.refused[key] = error if unreachable else NeedsRecall(f"its recall failed: {error}")
        return online

    def mount(self, volume: str) -> None:
        """Count a mount, unless this job has the volume in a drive already."""
        if volume and self.library:
            drives = self._reach.mounted.setdefault(self._id, [])
            self._reach.steps[MOUNTS] += volume not in drives
            drives[:] = [*(other for other in drives if other != volume), volume][-self.library.drives :]

    async def let_go(self, keys: Sequence[Key] | None = None) -> None:
        """Free the disk cache of what this job recalled, and of nothing else. A failure only leaves it there."""
        mine = [key for key in (self.fetched if keys is None else keys) if key in self.fetched]
        if mine and Ability.RELEASE in self.abilities:
            await self.release_many(mine)

    def record(self, tx: Tx) -> None:
        """Say in each copy's history whether the cache or the tape was read."""
        if not (self.library and self.read):
            return
        c, f = t.copy.c, t.file.c
        query = select(c.key, f.collection_id, f.id, f.path).select_from(t.copy.join(t.version).join(t.file))
        query = query.where(c.store_id == self._id, among(c.key, list(self.read))).order_by(c.id)
        for key, collection_id, file_id, path in tx.rows(query):
            volume = self.read[key]
            medium = "the disk cache" if volume is None else f"tape {volume}".strip()
            tx.event(
                "read", f"read from {medium}",
                store_id=self._id, collection_id=collection_id, file_id=file_id, path=path,
            )  # fmt: skip
