"""Stores that wrap another: retry, rate limit, read-only and fault injection."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing
from functools import partial
from typing import Any

from archops.storage.clock import Clock
from archops.storage.contract import (
    BatchStore,
    Content,
    Entry,
    Info,
    Key,
    Location,
    Meter,
    Reading,
    Seekable,
    Space,
    Store,
    Stream,
)
from archops.storage.errors import ReadOnly, StoreError

Call = Callable[[Sequence[Any]], Awaitable[Sequence[Any]]]
WRITES = ("save", "rename", "delete")


class Wrapper(BatchStore):
    """Passes everything to `inner`; a subclass steps in at `around`."""

    def __init__(self, inner: Store) -> None:
        super().__init__(inner.spec)
        self.inner, self.sharing = inner, inner.sharing
        self.abilities, self.library, self.atomic_up_to = inner.abilities, inner.library, inner.atomic_up_to
        self.renames_by_copy = inner.renames_by_copy
        self.egress = inner.egress

    async def around(self, operation: str, items: Sequence[Any], call: Call) -> Sequence[Any]:
        return await call(items)

    async def exists_many(self, keys: Sequence[Key]) -> Sequence[Info | StoreError | None]:
        return await self.around("exists", keys, self.inner.exists_many)

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        return await self.around("get", keys, self.inner.get_many)

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        return await self.around("save", items, self.inner.save_many)

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        return await self.around(
            "checksum", items, partial(self.inner.checksum_many, flush=flush, meter=meter)
        )

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        return await self.around("delete", items, self.inner.delete_many)

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        return await self.around("rename", items, self.inner.rename_many)

    async def locate_many(self, keys: Sequence[Key]) -> Sequence[Location | StoreError]:
        return await self.around("locate", keys, self.inner.locate_many)

    async def recall_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        return await self.around("recall", keys, self.inner.recall_many)

    async def release_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        return await self.around("release", keys, self.inner.release_many)

    async def deletable_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        return await self.inner.deletable_many(keys)

    async def enclosing_locations(self) -> Sequence[str]:
        return await self.inner.enclosing_locations()

    async def cautions(self) -> Sequence[str]:
        return await self.inner.cautions()

    def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        return self.inner.entries(prefix)

    @property
    def lingering(self) -> bool:
        return self.inner.lingering

    async def space(self) -> Space:
        return await self.inner.space()

    async def probe(self) -> Space | None:
        return await self.inner.probe()

    async def close(self) -> None:
        await self.inner.close()


class Retrying(Wrapper):
    """Repeats the items that failed for a transient reason, waiting longer each time."""

    def __init__(self, inner: Store, clock: Clock, waits: Sequence[float] = (0.5, 2, 8)) -> None:
        super().__init__(inner)
        self._clock, self._waits = clock, waits

    async def around(self, operation: str, items: Sequence[Any], call: Call) -> Sequence[Any]:
        results = list(await call(items))
        for wait in self._waits:
            again = [
                index
                for index, result in enumerate(results)
                if isinstance(result, StoreError)
                and result.transient
                and (operation != "save" or isinstance(items[index][1].data, bytes))  # a stream is spent
            ]
            if not again:
                break
            await self._clock.sleep(wait)
            for index, result in zip(again, await call([items[index] for index in again]), strict=True):
                results[index] = result
        return results


class ReadOnlyStore(Wrapper):
    async def around(self, operation: str, items: Sequence[Any], call: Call) -> Sequence[Any]:
        if operation in WRITES:
            return [ReadOnly(f'store "{self.spec.name}" is read-only')] * len(items)
        return await call(items)


class Throttle:
    """Holds its callers, together, to `rate` bytes a second. A new rate is followed within `nap` seconds."""

    def __init__(self, clock: Clock, rate: Callable[[], float | None], nap: float = 1.0) -> None:
        self._clock, self._rate, self._nap = clock, rate, nap
        self._owed = 0.0
        self._at = clock.now()
        self._paid = 0.0
        self.total = 0

    async def __call__(self, count: int) -> None:
        self.total += count
        self._settle()
        self._owed += count
        mine = self._owed
        while (rate := self._settle()) and mine - self._paid >= 1:
            await self._clock.sleep(min((mine - self._paid) / rate, self._nap))

    def _settle(self) -> float | None:
        rate, now = self._rate(), self._clock.now()
        self._paid = min(self._owed, self._paid + max(now - self._at, 0) * rate) if rate else self._owed
        self._at = now
        return rate


class RateLimited(Wrapper):
    """Limits the bytes read from a store and, separately, the bytes written to it."""

    def __init__(
        self, inner: Store, clock: Clock, rate: Callable[[], float | None], nap: float = 1.0
    ) -> None:
        super().__init__(inner)
        self.reads, self.writes = Throttle(clock, rate, nap), Throttle(clock, rate, nap)

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        results = await self.inner.get_many(keys)
        await self.reads(_whole_size([r for r in results if isinstance(r, Content)]))
        return [_metered(r, self.reads) if isinstance(r, Content) else r for r in results]

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        await self.writes(_whole_size([content for _, content in items]))
        return await self.inner.save_many([(key, _metered(content, self.writes)) for key, content in items])

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        async def both(count: int) -> None:
            await self.reads(count)
            if meter:
                await meter(count)

        return await self.inner.checksum_many(items, flush=flush, meter=both)


def _whole_size(contents: Sequence[Content]) -> int:
    return sum(content.info.size for content in contents if isinstance(content.data, bytes))


def _metered(content: Content, meter: Meter) -> Content:
    if isinstance(content.data, bytes):
        return content

    async def stream(start: int = 0, stop: int | None = None) -> Stream:
        async with aclosing(content.stream(start, stop)) as chunks:
            async for chunk in chunks:
                await meter(len(chunk))
                yield chunk

    return Content(content.info, Seekable(stream) if isinstance(content.data, Seekable) else stream)


Fault = Callable[[str, Sequence[Any], Call], Awaitable[Sequence[Any]]]


class Faulty(Wrapper):
    """Hands each batch to `fault`, which may fail it, alter it or let it through.

    A `StoreError` that `fault` raises becomes the result of every item.
    """

    def __init__(self, inner: Store, fault: Fault) -> None:
        super().__init__(inner)
        self._fault = fault

    async def around(self, operation: str, items: Sequence[Any], call: Call) -> Sequence[Any]:
        try:
            return await self._fault(operation, items, call)
        except StoreError as error:
            return [error] * len(items)

    async def probe(self) -> Space | None:
        return await Store.probe(self)  # through `get`, so that a fault can hit the marker too
