"""The chunked store behind the contract. Only its marker is a plain file."""

import errno
import sqlite3
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import anyio

from archops.storage.chunked import chunks, reading
from archops.storage.chunked.collecting import Collector, files_of
from archops.storage.chunked.recipe import Recipe, place_of
from archops.storage.chunked.writing import Turn
from archops.storage.contract import Content, Entry, Info, Key, Meter, Reading, Seekable, Spec, Stream
from archops.storage.errors import Changed, Hung, NotFound, StoreError, Unreachable, Unreadable
from archops.storage.layout import MARKER
from archops.storage.local import streams
from archops.storage.local.digests import Digests
from archops.storage.local.store import LocalStore, failure
from archops.storage.local.syscalls import CHANGED, LARGE, Root
from archops.storage.names import printable
from archops.storage.sharing import Unused

T = TypeVar("T")
A = TypeVar("A")

_SLICE = 100
"""Items in one step of a thread, which must end within the store's timeout."""
_SLICE_BYTES = 8 << 20
_PATIENCE = 10.0
"""Seconds that a collector waits for a pause in the writing."""


class ChunkedStore(LocalStore):
    def __init__(self, spec: Spec) -> None:
        if spec.options:
            raise StoreError(f'a chunked store has no option "{printable(next(iter(spec.options)))}"')
        if "://" in spec.location:
            raise StoreError("a chunked store must be a directory")
        super().__init__(spec)
        self.sharing = self
        self._replaced: list[Key] = []
        self._given_up: list[Turn] = []

    @property
    def lingering(self) -> bool:
        self._given_up = [turn for turn in self._given_up if turn.busy]
        return bool(self._given_up) or super().lingering

    async def _each(self, step: Callable[[Root, A], T], items: Sequence[A]) -> list[T | StoreError]:
        """Read something of each item, a slice to a thread."""

        def some(root: Root, part: Sequence[A]) -> list[T | StoreError]:
            return [_attempt(step, root, item) for item in part]

        results: list[T | StoreError] = []
        try:
            for start in range(0, len(items), _SLICE):
                results += await self._thread(some, await self._root(), items[start : start + _SLICE])
        except StoreError as error:
            results += [error] * (len(items) - len(results))
        return results

    async def _pulled(self, steps: Iterator[T]) -> AsyncGenerator[T, None]:
        while found := await self._thread(lambda: [step for step in [next(steps, None)] if step is not None]):
            yield found[0]

    async def exists_many(self, keys: Sequence[Key]) -> Sequence[Info | StoreError | None]:
        return await _routed(keys, keys, super().exists_many, partial(self._each, _look))

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        return await _routed(keys, keys, super().get_many, partial(self._each, self._open))

    def _open(self, root: Root, key: Key) -> Content:
        info = (recipe := Recipe(root, key)).info()
        if info.size > LARGE:
            return Content(info, Seekable(partial(self._stream, key, info)))
        return Content(info, b"".join(reading.pieces(root, recipe, 0, info.size)))

    async def _stream(self, key: Key, info: Info, start: int, stop: int | None) -> Stream:
        def pieces(root: Root) -> Iterator[bytes]:
            if (recipe := Recipe(root, key)).info()[:2] != info[:2]:
                raise failure(CHANGED, False)
            yield from reading.pieces(
                root, recipe, start, info.size if stop is None else min(stop, info.size)
            )

        async with aclosing(self._pulled(pieces(await self._root()))) as found:
            async for piece in found:
                yield piece

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        plain = partial(super().checksum_many, flush=flush, meter=meter)
        return await _routed([key for key, _ in items], items, plain, partial(self._checksums, flush, meter))

    async def _checksums(
        self, flush: bool, meter: Meter | None, items: Sequence[tuple[Key, str]]
    ) -> list[Reading | StoreError]:
        if flush and isinstance(error := (await self._each(Root.flush, [True]))[0], StoreError):
            return [StoreError(f"it cannot be flushed: {error}")] * len(items)
        small = await self._each(_checksum_if_small, items)
        if meter:
            await meter(sum(each.info.size for each in small if isinstance(each, Reading)))
        results: list[Reading | StoreError] = []
        gone = None
        for (key, algorithm), found in zip(items, small, strict=True):
            results.append(found or gone or await self._checksum_stream(key, algorithm, False, meter))
            gone = results[-1] if isinstance(results[-1], Unreachable) else gone
        return results

    async def _checksum_stream(
        self, key: Key, algorithm: str, flush: bool, meter: Meter | None
    ) -> Reading | StoreError:
        try:
            recipe = await self._thread(Recipe, root := await self._root(), key)
            digest = Digests(algorithm)
            async with aclosing(self._pulled(reading.feed(root, recipe, digest))) as counts:
                async for count in counts:
                    if meter:
                        await meter(count)
            return Reading(digest.digest(), await self._thread(recipe.info))
        except StoreError as error:
            return error

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[Callable[..., Awaitable[Any]]]:
        """Gives the function that runs a `Turn`'s steps. Raise `Hung` if one may yet take effect."""
        turn = Turn(await self._root(writing=True), self._replaced)
        try:
            yield lambda step, *arguments: self._thread(turn.run, step, turn, *arguments, writing=True)
        except Unreachable as error:
            if not await self._end(turn):
                raise Hung(str(error)) from None
            raise
        finally:
            await self._end(turn)

    async def _end(self, turn: Turn) -> bool:
        if not turn.given_up:
            turn.given_up = True
            with anyio.move_on_after(5, shield=True), suppress(StoreError):
                await self._thread(turn.end)
            self._given_up += [turn] if turn.busy else []
        return not turn.busy

    async def _write(
        self, step: Callable[..., list[int | None]], parts: Sequence[Sequence[Any]]
    ) -> list[Any]:
        results: list[StoreError | None] = []
        try:
            for part in parts:
                async with self._turn() as run:
                    results += [failure(code, True) if code else None for code in await run(step, part)]
        except StoreError as error:
            results += [error] * (sum(map(len, parts)) - len(results))
        return results

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        return await _routed([key for key, _ in items], items, super().save_many, self._save)

    async def _save(self, items: Sequence[tuple[Key, Content]]) -> list[StoreError | None]:
        parts: list[list[tuple[Key, Info, bytes]]] = []
        room = 0
        for key, (info, data) in items:
            if isinstance(data, bytes):
                if not parts or len(data) > room or len(parts[-1]) >= 5 * _SLICE:
                    parts, room = [*parts, []], _SLICE_BYTES
                parts[-1].append((key, info, data))
                room -= len(data)
        saved = iter(await self._write(Turn.save, parts))
        return [next(saved) if isinstance(c.data, bytes) else await self._save_stream(k, c) for k, c in items]

    async def _save_stream(self, key: Key, content: Content) -> StoreError | None:
        try:
            async with self._turn() as run, aclosing(content.stream()) as pieces:
                await run(Turn.begin, key, content.info)
                async for piece in pieces:
                    await run(Turn.write, piece)
                await run(Turn.finish, key)
        except StoreError as error:
            return error
        return None

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        return await self._write(
            Turn.rename, [items[n : n + 5 * _SLICE] for n in range(0, len(items), 5 * _SLICE)]
        )

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        """Only recipes go; their chunks wait for `collect`."""
        wanted = await self._each(_doomed, items)
        deleted = iter(
            await super().delete_many([each for each in wanted if not isinstance(each, StoreError)])
        )
        return [each if isinstance(each, StoreError) else next(deleted) for each in wanted]

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        async with aclosing(self._pulled(reading.listing(await self._root(), prefix))) as pages:
            async for page in pages:
                infos = await self._each(lambda root, e: reading.described(root, e.key, e.info), page)
                yield [
                    entry._replace(info=info) if isinstance(info, Info) else entry._replace(error=str(info))
                    for entry, info in zip(page, infos, strict=True)
                    if not isinstance(info, NotFound)
                ]

    async def sharers(self, keys: Sequence[Key]) -> Sequence[Key]:
        bad: set[bytes] = set()
        for key in keys:
            with suppress(NotFound, Unreadable):
                async with aclosing(self._pulled(reading.bad_chunks(await self._root(), key))) as found:
                    async for names in found:
                        bad |= names
        users: list[Key] = []
        async with aclosing(
            self._pulled(reading.listing(await self._root(), b"") if bad else iter(()))
        ) as pages:
            async for page in pages:
                answers = await self._each(lambda root, entry: reading.uses(root, entry.key, bad), page)
                for gone in (answer for answer in answers if isinstance(answer, Unreachable)):
                    raise gone
                users += [entry.key for entry, uses in zip(page, answers, strict=True) if uses is True]
        return users

    async def collect(self, confirm: Callable[[], Awaitable[None]], *, dry_run: bool) -> Unused:
        collector, count, size = Collector(min(_PATIENCE, self.spec.timeout / 2)), 0, 0
        try:
            if not dry_run:
                await self._thread(collector.begin, await self._root(), writing=True)
            async with aclosing(self._pulled(reading.listing(await self._root(), b""))) as pages:
                async for page in pages:
                    keys = [entry.key for entry in files_of(page)]
                    for start in range(0, len(keys), _SLICE):
                        await self._thread(collector.mark, await self._root(), keys[start : start + _SLICE])
            await confirm()
            async with aclosing(self._pulled(streams.pages(await self._root(), chunks.CHUNKS))) as pages:
                async for page in pages:
                    if (doomed := await self._thread(collector.unused, page)) and not dry_run:
                        doomed = await self._thread(
                            collector.sweep, await self._root(True), doomed, writing=True
                        )
                    count, size = count + len(doomed), size + sum(entry.info.size for entry in doomed)
        except sqlite3.Error as error:
            raise StoreError(
                f"the list of chunks in use cannot be kept in a temporary file: {error}"
            ) from None
        finally:
            collector.close()
        return Unused(count, size)

    def replaced(self) -> Sequence[Key]:
        return [self._replaced.pop(0) for _ in range(len(self._replaced))]


async def _routed(
    keys: Sequence[Key],
    items: Sequence[A],
    plain: Callable[[Sequence[A]], Awaitable[Sequence[T]]],
    chunked: Callable[[Sequence[A]], Awaitable[Sequence[T]]],
) -> list[T]:
    answers = {}
    for marker, call in ((True, plain), (False, chunked)):
        if some := [item for key, item in zip(keys, items, strict=True) if (key == MARKER) == marker]:
            answers[marker] = iter(await call(some))
    return [next(answers[key == MARKER]) for key in keys]


def _attempt(step: Callable[[Root, A], T], root: Root, item: A) -> T | StoreError:
    try:
        return step(root, item)
    except OSError as error:
        return failure(error.errno or errno.EIO, False)
    except StoreError as error:
        return error


def _look(root: Root, key: Key) -> Info | None:
    (facts,) = root.exists([place_of(key)])
    if isinstance(facts, int):
        raise failure(facts, False)
    with suppress(FileNotFoundError):
        return facts and reading.described(root, key, Info(*facts))
    return None


def _checksum_if_small(root: Root, item: tuple[Key, str]) -> Reading | None:
    info, digest = (recipe := Recipe(root, item[0])).info(), Digests(item[1])
    if info.size > LARGE:
        return None
    for _ in reading.feed(root, recipe, digest):
        pass
    return Reading(digest.digest(), info)


def _doomed(root: Root, item: tuple[Key, Info | None]) -> tuple[Key, Info | None]:
    """The recipe's key, and how the recipe must look for its file to be as expected."""
    key, expect = item
    if key == MARKER:
        return item
    with suppress(FileNotFoundError, NotADirectoryError):
        if expect and (recipe := Recipe(root, key)).info().size != expect.size:
            raise Changed("it changed since it was read")
        return place_of(key), expect and expect._replace(size=recipe.own.size)
    return place_of(key), expect
