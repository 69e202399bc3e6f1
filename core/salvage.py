"""Puts a version together from the sound blocks of its damaged copies."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, aclosing
from functools import partial

from archops.config.units import counted
from archops.core import blocks, damage
from archops.core.blocks import Blocks
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.jobs.batch import Batch
from archops.core.pipeline import Delivery, Load, Mismatch, tee
from archops.core.sources import Copies, Lost, Wanted, ranked
from archops.storage.contract import Content, Info, Key, Seekable, Store, Stream
from archops.storage.errors import NotFound, StoreError, Unreadable

_RESTARTS = 3
"""How often a stream that cannot seek is read again from its start, after it broke off."""


class _Remains:
    """One copy, read block by block and front to back. Where its store can seek, a bad sector costs one block."""

    def __init__(self, store_id: int, store: Store, key: Key) -> None:
        self.store_id, self._store, self._key = store_id, store, key
        self._content: Content | None = None
        self._stream: Stream | None = None
        self._held, self._at = bytearray(), 0
        self._failures = 0
        self.trouble: StoreError | None = None
        """Why it was not all read, if that says nothing about its bytes."""

    async def read(self, start: int, stop: int) -> bytes | None:
        if self._failures > _RESTARTS:
            return None
        try:
            content = self._content = self._content or await self._store.get(self._key)
            if not isinstance(content.data, bytes | Seekable):
                return await self._onwards(content, start, stop)
            async with aclosing(content.stream(start, stop)) as pieces:
                return b"".join([piece async for piece in pieces])
        except StoreError as error:
            if not isinstance(error, NotFound | Unreadable):
                self.trouble = error
            seeks = self._content and isinstance(self._content.data, Seekable)
            if not (seeks and isinstance(error, Unreadable)):
                self._failures += 1
                await self.aclose()
            return None

    async def _onwards(self, content: Content, start: int, stop: int) -> bytes:
        if self._stream is None:
            self._stream, self._held, self._at = content.stream(start), bytearray(), start
        while True:
            passed = min(start - self._at, len(self._held))
            del self._held[:passed]
            self._at += passed
            if self._at + len(self._held) >= stop or (piece := await anext(self._stream, None)) is None:
                return bytes(self._held[: stop - start])
            self._held += piece

    async def aclose(self) -> None:
        stream, self._stream, self._content = self._stream, None, None
        if stream:
            await stream.aclose()


class Salvage(Copies):
    """Where no copy can be read whole, takes each block from whichever copy has it."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._taken: dict[Version, Counter[int]] = {}
        """For each version that was put together: how many blocks came from each store."""

    async def feed(self, wanted: Wanted, targets: Mapping[int, Store]) -> None:
        await super().feed(wanted, targets)
        engine = self._batch.run.engine
        starved = [
            version
            for version, deliveries in wanted.items()
            if all(each.starved for each in deliveries) and blocks.size_for(version.size, engine.pace)
        ]
        for version in starved:
            if cut := await engine.read(partial(blocks.of, version_id=version.id)):
                await self._rebuild(version, cut, wanted[version], targets)

    async def _rebuild(
        self, version: Version, cut: Blocks, deliveries: Sequence[Delivery], targets: Mapping[int, Store]
    ) -> None:
        before, taken = deliveries[0].error, Counter[int]()
        load = Load(version, b"", deliveries)
        whole = Content(Info(version.size), partial(self._blocks, version, cut, taken))
        await tee(load, whole, targets, self._batch.meter)
        if load.info:
            self._taken[version] = taken
        if isinstance(load.error, Mismatch):
            load.error = Lost("its sound blocks together do not match its digest")
        for delivery in deliveries:
            delivery.starved = False
            if load.error and before:
                delivery.starve(load.error if isinstance(before, Lost) else before)

    async def _blocks(self, version: Version, cut: Blocks, taken: Counter[int]) -> Stream:
        """Raise `Lost` at a block that no copy has, and another error if one might that could not be read."""
        batch, copies, troubles = self._batch, [], list[StoreError]()
        async with AsyncExitStack() as stack:
            for store_id in reversed(ranked(batch.estate, version, None, batch.run.reach.locating)):
                if isinstance(store := await batch.open(store_id, as_source=True), StoreError):
                    troubles.append(StoreError(f"{batch.name(store_id)} is unreachable: {store}"))
                else:
                    remains = _Remains(store_id, store, version.copies[store_id].key)
                    copies.append(await stack.enter_async_context(aclosing(remains)))
            for number, right in enumerate(cut.digests):
                offset, end = number * cut.size, min((number + 1) * cut.size, version.size)
                for copy in copies:
                    block = await copy.read(offset, end)
                    if block and blocks.digest(block) == right:
                        taken[copy.store_id] += 1
                        yield block
                        break
                else:
                    troubles += [
                        StoreError(f"{batch.name(c.store_id)}: {c.trouble}") for c in copies if c.trouble
                    ]
                    where = damage.words([(offset, end)])
                    if troubles:
                        raise StoreError(f"no copy that could be read has its {where}; {troubles[0]}")
                    raise Lost(f"no good copy is left, and its {where} survive in none")

    def record(self, tx: Tx) -> None:
        for version, taken in self._taken.items():
            parts = ", ".join(f"{counted(n, 'block')} from {self._batch.name(s)}" for s, n in taken.items())
            version.event(
                tx, "rebuilt", f"put together from {parts}; the whole matches its digest", None, "warning"
            )
