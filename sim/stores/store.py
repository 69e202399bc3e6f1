"""A medium behind the store contract, where work takes time and waits for a resource."""

import hashlib
from collections import deque
from collections.abc import AsyncGenerator, Callable, Sequence
from typing import TypeVar

from archops.config.units import HOUR
from archops.core.tasks import together
from archops.sim.stores.medium import Blob, Medium
from archops.sim.stores.pool import Pool
from archops.storage.clock import Clock
from archops.storage.contract import (
    Ability,
    BatchStore,
    Content,
    Entry,
    Info,
    Key,
    Meter,
    Reading,
    Space,
    Spec,
)
from archops.storage.errors import StoreError
from archops.storage.tree import Tree

T = TypeVar("T")

TURN = HOUR / 2
"""How long one batch keeps a resource, in whole files, before the next in the queue has its turn."""
_PAGE = 1000


def attempt(act: Callable[..., T], *arguments: object) -> T | StoreError:
    try:
        return act(*arguments)
    except StoreError as error:
        return error


class SimStore(BatchStore):
    def __init__(self, spec: Spec, medium: Medium, clock: Clock) -> None:
        super().__init__(spec)
        self.medium, self.equipment, self.clock = medium, medium.equipment, clock
        self.pool = Pool(self.equipment.resources)
        self.instant = False
        """While the archive that a drill starts from is being filled."""
        self.queued = 0
        """Files that wait for a resource, or have one."""
        has = {
            Ability.LIST: True,
            Ability.RENAME: self.equipment.renames,
            Ability.SPACE: self.equipment.capacity,
        }
        self.abilities = frozenset(ability for ability, there in has.items() if there)

    def resize(self, resources: int) -> None:
        self.pool.change(size=resources)

    async def _serve(
        self, sizes: Sequence[int], act: Callable[[int], T], meter: Meter | None = None
    ) -> list[T | StoreError]:
        """Do each item once its time has been spent, on as many resources as are free. A size of 0 takes none."""
        free = self.instant or self.medium.outages
        waiting = deque(n for n, size in enumerate(sizes) if size and not free)
        results = {n: attempt(act, n) for n, size in enumerate(sizes) if free or not size}
        hands = min(len(waiting), self.pool.size)

        async def hand(share: int) -> None:
            while waiting:
                async with self.pool.one():
                    taken, seconds = list[int](), 0.0
                    while waiting and seconds < TURN and len(taken) < share:
                        taken.append(waiting.popleft())
                        seconds += self._seconds(sizes[taken[-1]])
                    if taken and not self.medium.outages:
                        await self._spend(seconds)
                results.update((n, attempt(act, n)) for n in taken)
                self.queued -= len(taken)
                if meter:
                    await meter(sum(sizes[n] for n in taken))

        self.queued += len(waiting)
        try:
            if hands:
                await together([hand(-(-len(waiting) // hands)) for _ in range(hands)])
        finally:
            self.queued -= len(sizes) - len(results)
        return [results[n] for n in range(len(sizes))]

    def _seconds(self, size: int) -> float:
        return self.equipment.latency + size / self.equipment.bandwidth

    async def _spend(self, seconds: float) -> None:
        await self.clock.sleep(seconds)

    async def _read(self, keys: Sequence[Key], meter: Meter | None) -> list[Blob | StoreError]:
        blobs = map(self.medium.blobs.get, keys)
        sizes = [blob.info.size if blob and blob.nominal else 0 for blob in blobs]
        return await self._serve(sizes, lambda n: self.medium.read(keys[n]), meter)

    def _write(self, key: Key, data: bytes | StoreError, info: Info) -> None:
        if isinstance(data, StoreError):
            raise data
        self.medium.write(key, data, info)

    async def exists_many(self, keys: Sequence[Key]) -> Sequence[Info | StoreError | None]:
        found = [attempt(self.medium.look, key) for key in keys]
        return [each.info if isinstance(each, Blob) else each for each in found]

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        found = await self._read(keys, None)
        return [Content(each.info, each.data) if isinstance(each, Blob) else each for each in found]

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        found = await self._read([key for key, _ in items], meter)
        return [
            Reading(hashlib.new(algorithm, each.data).digest(), each.info) if isinstance(each, Blob) else each
            for (_, algorithm), each in zip(items, found, strict=True)
        ]

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        datas: list[bytes | StoreError] = []
        for _, content in items:
            try:
                datas.append(await content.read())
            except StoreError as error:
                datas.append(error)
        sizes = [
            content.info.size if isinstance(data, bytes) and len(data) != content.info.size else 0
            for (_, content), data in zip(items, datas, strict=True)
        ]
        return await self._serve(sizes, lambda n: self._write(items[n][0], datas[n], items[n][1].info))

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        return [attempt(self.medium.remove, *item) for item in items]

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        if not self.equipment.renames:
            return [StoreError(f'store "{self.spec.name}" cannot rename')] * len(items)
        return [attempt(self.medium.move, *item) for item in items]

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        self.medium.look(prefix)
        below = prefix + b"/" if prefix else b""
        found = [Entry(key, blob.info) for key, blob in self.medium.blobs.items() if key.startswith(below)]
        for start in range(0, len(found), _PAGE):
            yield found[start : start + _PAGE]

    async def space(self) -> Space:
        total = self.equipment.capacity or 0
        return Space(total, max(total - self.medium.used, 0))


class SimTree(SimStore, Tree):
    """A depositor's or a reader's directory. It holds plain files only."""

    async def make_links(self, links: Sequence[Entry]) -> Sequence[StoreError | None]:
        return [StoreError("a simulated directory holds no links")] * len(links)

    async def make_directories(self, directories: Sequence[Entry]) -> Sequence[StoreError | None]:
        return [None] * len(directories)
