"""Where an upload waits until it is whole: in memory if it is small, else among a store's partial writes."""

from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress

import anyio

from archops.core import proofs, stores
from archops.core.engine import Engine
from archops.core.errors import NoRoom, Unavailable
from archops.core.estate import CollectionView, Estate
from archops.core.hashing import Hashes
from archops.core.history.changes import Source
from archops.storage.contract import BatchStore, Content, Info, Key, Space, Spec, Store, Stream
from archops.storage.errors import Full, StoreError
from archops.storage.layout import PARTIAL, partial_key
from archops.storage.local.syscalls import LARGE
from archops.storage.registry import LOCAL, type_of

INCOMING = "incoming"
"""In the archive's directory, for a level that has no directory store."""
_SPARE = 1 << 30
"""What is left free there, for the catalogue."""


class Spool(BatchStore):
    def __init__(
        self, engine: Engine, estate: Estate, collection: CollectionView, size: int, holder: str
    ) -> None:
        super().__init__(Spec("upload", "memory"))
        self._engine, self._estate, self._level = engine, estate, collection.level
        self._size, self._holder = size, holder
        self._held: dict[Key, bytes] = {}
        self._in_memory = 0
        self._written: list[Key] = []
        self._disk: Store | None = None
        self._own, self._room = False, 0

    async def _open(self) -> Store:
        if self._disk:
            return self._disk
        views = [
            v
            for v in self._estate.present()
            if self._level.allows(v.name) and not (v.refuses or v.settings.cold)
        ]
        for view in sorted(views, key=lambda each: -(each.free or 0)):
            direct = (view.settings.type or type_of(view.settings.location)) == LOCAL
            if direct and isinstance(space := await self._engine.probe(view), Space) and space.writable:
                self._room = (space.free - view.settings.reserve) // 2  # it is about to get a copy too
                if self._room > self._size:
                    self._disk = self._engine.store(view)
                    return self._disk
        (directory := self._engine.directory / INCOMING).mkdir(0o700, exist_ok=True)
        self._disk, self._own = self._engine.around.open_tree(str(directory)), True
        await proofs.sweep(self._disk, PARTIAL, self._engine.presence.alive)
        self._room = (await self._disk.space()).free - _SPARE
        self._use(0, self._size)
        return self._disk

    def _use(self, count: int, coming: int = 0) -> None:
        self._room -= count
        if self._room < coming:
            raise NoRoom("there is no room for this upload. Nothing was changed.")

    async def _save(self, items: Sequence[tuple[Key, Content]]) -> None:
        self._written += [key for key, _ in items]
        for error in filter(None, await (await self._open()).save_many(items)):
            raise (NoRoom if isinstance(error, Full) else Unavailable)(f"the upload cannot be kept: {error}.")

    async def take(self, content: Content, *further: str) -> Source:
        """Read `content` to its end, whatever size it claims, and take its digests on the way."""
        key = partial_key(self._holder, 0, len(self._held) + len(self._written))
        hashes, size, head = Hashes([self._level.digest, "md5", *further]), 0, bytearray()

        async def rest() -> Stream:
            nonlocal size
            async for chunk in chunks:
                head.extend(chunk)
                if len(head) >= 2 * LARGE:
                    yield await gathered()
            yield await gathered()

        async def gathered() -> bytes:
            nonlocal size
            data, size = bytes(head), size + len(head)
            head.clear()
            self._use(len(data) * bool(self._disk))
            await hashes.feed(data)
            return data

        async with aclosing(content.stream()) as chunks:
            async for chunk in chunks:
                head.extend(chunk)
                if len(head) > LARGE:
                    await self._save([(key, Content(Info(0, mode=0o600), rest))])
                    break
            else:
                self._held[key] = await gathered()
                self._in_memory += size
        if self._in_memory > 2 * LARGE:
            held, self._held, self._in_memory = self._held, {}, 0
            await self._save([(k, Content(Info(len(data), mode=0o600), data)) for k, data in held.items()])
        return Source(self, key, Info(size), hashes.digests())

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        far = iter(
            await self._disk.get_many([key for key in keys if key not in self._held]) if self._disk else ()
        )
        return [Content.of(self._held[key]) if key in self._held else next(far) for key in keys]

    async def close(self) -> None:
        if self._disk:
            with anyio.move_on_after(60, shield=True), suppress(StoreError):
                await proofs.discard(self._disk, self._written)
            if self._own:
                await self._disk.close()


@asynccontextmanager
async def spool(engine: Engine, collection: str, size: int) -> AsyncIterator[Spool]:
    """For `size` bytes, as far as that is known. If this process dies, the next job that writes there clears up."""
    estate = await engine.estate()
    async with stores.scratch(engine) as holder:
        waiting = Spool(engine, estate, estate.collection(collection), size, holder)
        try:
            yield waiting
        finally:
            await waiting.close()
