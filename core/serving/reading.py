"""Reads a version for a user, and hands on no block before it is verified (safety rule 8)."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple, Self

import anyio

from archops.core import blocks, digests
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, load
from archops.core.engine import Engine
from archops.core.errors import Absent, ArchopsError, Unavailable
from archops.core.estate import Estate
from archops.core.hashing import Hashes
from archops.core.health import Verdict
from archops.core.history.snapshots import FileVersion
from archops.core.jobs import dispatch, queue
from archops.core.operations import audit, recall
from archops.core.pipeline import Mismatch
from archops.core.scope import Selection
from archops.core.sources import ranked
from archops.storage.contract import Content, Info, Stream
from archops.storage.errors import NeedsRecall, NotFound, StoreError, Unreachable

WHOLE = 4 << 20
"""A file of up to this size is verified as one block."""


class Recalled(ArchopsError):
    code = "recalling"

    def __init__(self, job: int) -> None:
        super().__init__(f"the file is on tape or in cold storage. Job {job} recalls it; ask again later.")
        self.job = job


class Damaged(ArchopsError):
    code = "damaged"


class _Found(NamedTuple):
    version: Version
    estate: Estate
    blocks: blocks.Blocks | None
    digests: dict[str, bytes]


def _find(tx: Tx, file: FileVersion) -> _Found:
    for version in load(tx, t.file.c.uid == file.id, t.version.c.number == file.version).values():
        known = {**digests.known(tx, [version.id])[version.id], version.algorithm: version.digest}
        return _Found(version, tx.estate, blocks.of(tx, version.id), known)
    raise Absent("there is no such file.")


async def _cut(chunks: Stream, size: int) -> Stream:
    held = bytearray()
    async with aclosing(chunks):
        async for chunk in chunks:
            if not held and len(chunk) == size:
                yield chunk
                continue
            held += chunk
            while len(held) >= size:
                yield bytes(memoryview(held)[:size])
                del held[:size]
    if held:
        yield bytes(held)


class Reader:
    """A copy that fails is passed over from that block on, and is audited. Other blocks may yet come from it."""

    def __init__(self, engine: Engine, actor: str, file: FileVersion, found: _Found) -> None:
        self._engine, self._actor, self._file = engine, actor, file
        self.version, self._estate, self._blocks, self.digests = found
        self._reported: set[int] = set()

    @classmethod
    async def of(cls, engine: Engine, actor: str, file: FileVersion) -> Self:
        return cls(engine, actor, file, await engine.read(lambda tx: _find(tx, file)))

    def stores(self) -> list[int]:
        """The best first."""
        views = self._estate.stores
        far = [s for s in self.version.copies if views[s].settings.is_peer]
        best_last = ranked(self._estate, self.version, None, far)
        return sorted(best_last, key=lambda s: not views[s].unreachable)[::-1]

    async def copy(self, store_id: int) -> Content:
        """One copy, unverified. Raise `StoreError`."""
        view, copy = self._estate.stores[store_id], self.version.copies[store_id]
        if isinstance(answer := await self._engine.probe(view), Unreachable):
            raise answer
        with suppress(*[NotFound] * bool(copy.moving_to)):
            return await self._engine.store(view).get(copy.key)
        return await self._engine.store(view).get(copy.moving_to or b"")

    async def open(self, start: int = 0, stop: int | None = None) -> Content:
        """Raise `Recalled`, `Unavailable` or `Damaged`: now for the first block, and for the others from the stream."""
        stop = self.version.size if stop is None else stop
        pieces = self._verified(start, stop)
        first = await anext(pieces, b"")
        if len(first) == stop - start:
            await pieces.aclose()
            return Content.of(first)

        async def stream() -> Stream:
            async with aclosing(pieces):
                yield first
                async for piece in pieces:
                    yield piece

        return Content(Info(stop - start), stream)

    async def verify(self) -> None:
        """Read all of it, and raise as `open` does."""
        async with aclosing(self._verified(0, self.version.size)) as pieces:
            async for _ in pieces:
                pass

    async def _verified(self, at: int, stop: int) -> AsyncGenerator[bytes, None]:
        failures: dict[int, StoreError] = {}
        while at < stop:
            store_id = next((each for each in self.stores() if each not in failures), None)
            if store_id is None and await self._moved():
                failures = {}
                continue
            if store_id is None:
                raise await self.why_not(list(failures.values()))
            try:
                async with aclosing(self._from(store_id, at, stop)) as pieces:
                    async for piece in pieces:
                        at, failures = at + len(piece), {}
                        yield piece
                if at < stop:
                    raise Mismatch("it is too short")
            except StoreError as error:
                failures[store_id] = error
                await self.doubt(store_id, error)

    async def _moved(self) -> bool:
        """Whether a job has moved its copies meanwhile."""
        before = {s: copy.key for s, copy in self.version.copies.items()}
        self.version, self._estate, *_ = await self._engine.read(lambda tx: _find(tx, self._file))
        return before != {s: copy.key for s, copy in self.version.copies.items()}

    async def _from(self, store_id: int, at: int, stop: int) -> Stream:
        content, version = await self.copy(store_id), self.version
        if self._blocks is None and content.info.size != version.size:
            raise Mismatch("it has the wrong size")
        if self._blocks is None and version.size <= WHOLE:
            await (hashes := Hashes([version.algorithm])).feed(data := await content.read())
            self._must_match(hashes)
            yield data[at:stop]
            return
        size, expected = self._blocks = self._blocks or await self._survey(content)
        offset, end = at - at % size, min(stop + -stop % size, version.size)
        async with aclosing(_cut(content.stream(offset, end), size)) as found:
            async for block in found:
                if await anyio.to_thread.run_sync(blocks.digest, block) != expected[offset // size]:
                    raise Mismatch("a block does not match its digest")
                yield block[max(at - offset, 0) : stop - offset]
                offset += size

    def _must_match(self, hashes: Hashes) -> None:
        if hashes.digests()[self.version.algorithm] != self.version.digest:
            raise Mismatch("its bytes do not match the digest")

    async def _survey(self, content: Content) -> blocks.Blocks:
        """For a file that has no block digests yet: verify the whole copy first, and take them on the way."""
        hashes, found = Hashes([self.version.algorithm]), []
        async with aclosing(_cut(content.stream(), WHOLE)) as each:
            async for block in each:
                await hashes.feed(block)
                found.append(await anyio.to_thread.run_sync(blocks.digest, block))
        self._must_match(hashes)
        return blocks.Blocks(WHOLE, found)

    async def doubt(self, store_id: int, error: StoreError) -> None:
        """Have an audit reach the verdict, with its second read. That of a large file is left to a worker."""
        news = self.version.copies[store_id].verdict == Verdict.OK and store_id not in self._reported
        if news and not isinstance(error, Unreachable | NeedsRecall):
            self._reported.add(store_id)
            selection = Selection(
                self._estate.stores[store_id].name, self._file.collection, [self._file.path]
            )
            with suppress(ArchopsError):
                request = await audit.request(self._engine, selection, leave_manifests=True)
                await (dispatch.run if self.version.size <= 16 * WHOLE else dispatch.detach)(
                    self._engine, request
                )

    async def why_not(self, failures: Sequence[StoreError]) -> ArchopsError:
        engine = self._engine
        if any(isinstance(error, NeedsRecall) for error in failures):
            request, alive = recall.request(self.version), engine.presence.alive

            def file(tx: Tx) -> int:
                alike = (
                    row.id
                    for row in queue.unfinished(tx)
                    if (row.kind, row.params) == ("recall", request.params)
                )
                return next(alike, None) or queue.submit(tx, request, alive)

            job = await engine.write(file, self._actor)
            await dispatch.ensure_worker(engine)
            return Recalled(job)
        if any(isinstance(error, Unreachable) for error in failures):
            return Unavailable("no store that has a good copy can be reached now.")
        return Damaged("no copy of the file could be read and verified.")
