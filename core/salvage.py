"""Puts a version together from the sound blocks of its damaged copies."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import aclosing
from functools import partial

from archops.config.units import counted
from archops.core import blocks, damage
from archops.core.blocks import Blocks
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.jobs.batch import Batch
from archops.core.pipeline import Delivery, Load, Mismatch, tee
from archops.core.sources import Copies, Lost, Wanted, ranked
from archops.storage.contract import Ability, Content, Info, Key, Seekable, Store, Stream
from archops.storage.errors import NotFound, StoreError, Unreadable
from archops.storage.layout import QUARANTINE, quarantine_key

_RESTARTS = 3
"""How often a stream that cannot seek is read again from its start, after it broke off."""


class _Remains:
    """One copy, read block by block and front to back. Where its store can seek, a bad sector costs one block."""

    def __init__(self, name: str, store: Store, key: Key) -> None:
        self.name, self._store, self._key = name, store, key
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


async def _first_with(
    copies: Sequence[_Remains], span: tuple[int, int], right: bytes
) -> tuple[_Remains, bytes] | None:
    for copy in copies:
        if (block := await copy.read(*span)) and blocks.digest(block) == right:
            return copy, block
    return None


class Salvage(Copies):
    """Where no copy can be read whole, takes each block from whichever copy has it."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._taken: dict[Version, Counter[str]] = {}
        """For each version that was put together: how many blocks came from each place."""
        self._set_aside: dict[int, list[Key]] = {}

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
        before, taken = deliveries[0].error, Counter[str]()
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

    async def _blocks(self, version: Version, cut: Blocks, taken: Counter[str]) -> Stream:
        """Raise `Lost` at a block that no copy has, and another error if one might that could not be read."""
        batch, stores, troubles = self._batch, dict[int, Store](), list[str]()
        for store_id in reversed(ranked(batch.estate, version, None, batch.run.reach.locating)):
            if isinstance(store := await batch.open(store_id, as_source=True), StoreError):
                troubles.append(f"{batch.name(store_id)} is unreachable: {store}")
            else:
                stores[store_id] = store
        copies = [_Remains(batch.name(s), store, version.copies[s].key) for s, store in stores.items()]
        try:
            for number, right in enumerate(cut.digests):
                span = number * cut.size, min((number + 1) * cut.size, version.size)
                found = await _first_with(copies, span, right)
                if found := found or await self._from_quarantine(version, stores, span, right, troubles):
                    copies += [] if found[0] in copies else [found[0]]
                    taken[found[0].name] += 1
                    yield found[1]
                    continue
                troubles += [f"{copy.name}: {copy.trouble}" for copy in copies if copy.trouble]
                if troubles:
                    raise StoreError(
                        f"no copy that could be read has its {damage.words([span])}; {troubles[0]}"
                    )
                raise Lost(f"no good copy is left, and its {damage.words([span])} survive in none")
        finally:
            for copy in copies:
                await copy.aclose()

    async def _from_quarantine(
        self,
        version: Version,
        stores: Mapping[int, Store],
        span: tuple[int, int],
        right: bytes,
        troubles: list[str],
    ) -> tuple[_Remains, bytes] | None:
        """A rebuild that was cut off may have set a copy aside, and not put the new one in its place."""
        for store_id, store in stores.items():
            name = f"quarantine in {self._batch.name(store_id)}"
            ending = quarantine_key(version.copies[store_id].key, "").rpartition(b"/")[2]
            try:
                if Ability.LIST in store.abilities and store_id not in self._set_aside:
                    listed = [entry.key async for page in store.entries(QUARANTINE) for entry in page]
                    self._set_aside[store_id] = sorted(listed)
            except StoreError as error:
                troubles.append(f"{name} cannot be listed: {error}")
            for key in (key for key in self._set_aside.get(store_id, ()) if key.endswith(ending)):
                if found := await _first_with([remains := _Remains(name, store, key)], span, right):
                    return found
                await remains.aclose()
        return None

    def record(self, tx: Tx) -> None:
        for version, taken in self._taken.items():
            parts = ", ".join(f"{counted(n, 'block')} from {name}" for name, n in taken.items())
            version.event(
                tx, "rebuilt", f"put together from {parts}; the whole matches its digest", None, "warning"
            )
