"""What the back ends that speak to a server share: a batch's requests side by side, and whole reads."""

import hashlib
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, aclosing
from functools import partial
from itertools import repeat
from typing import Any, TypeVar

import anyio

from archops.storage.contract import (
    BatchStore,
    Content,
    Entry,
    Info,
    Key,
    Kind,
    Meter,
    Reading,
    Space,
    Stream,
)
from archops.storage.errors import BadName, Changed, NotFound, StoreError, Taken, Unreachable
from archops.storage.layout import PRIVATE, VERSIONS
from archops.storage.local.syscalls import LARGE

T = TypeVar("T")
A = TypeVar("A")

CHUNK = 2 << 20
LINKS_UNSEEN = (
    "a link on the far side cannot be told from a directory, so see that none leads into another store"
)
UNHELD = "the store cannot hold this name"
Opened = tuple[Info, bytes | Stream]
"""A file as the server describes it, and its bytes."""


def is_key(key: Key) -> bool:
    return b"\0" not in key and not {b"", b".", b".."} & set(key.split(b"/"))


def is_copy(key: Key) -> bool:
    """Whether a key is a copy's. The marker, records and partial writes must be readable without a recall."""
    return not key.startswith(PRIVATE + b"/") or key.startswith(VERSIONS + b"/")


def is_text(key: Key) -> bool:
    """Whether a name is UTF-8, and has neither control characters nor backslashes, which servers rewrite."""
    try:
        return not any(char < " " or char in "\\\x7f\ufffe\uffff" for char in key.decode())
    except UnicodeDecodeError:
        return False


def above(path: str) -> Iterator[str]:
    """The directories that hold `path`, the nearest first. The last is empty."""
    path = path.rstrip("/")
    while path:
        yield (path := path.rpartition("/")[0])


def taken(found: Info | StoreError | None) -> StoreError | None:
    """Why a key that was looked at cannot be written."""
    return Taken("it exists") if isinstance(found, Info) else found


def absent(found: Info | StoreError | None) -> StoreError | None:
    """Why a key that was looked at cannot be read."""
    if isinstance(found, StoreError):
        return found
    return None if found and found.kind == Kind.FILE else NotFound("there is no such file")


def must_be_as(expect: Info | None, found: Info) -> None:
    if expect and (expect.size != found.size or expect.mtime_ns not in (None, found.mtime_ns)):
        raise Changed("it changed since it was read")


async def whole(info: Info, chunks: Stream) -> Stream:
    """Pass a file's bytes on. Too few or too many are a failed transfer, and say nothing about the file."""
    count = 0
    async with aclosing(chunks):
        async for chunk in chunks:
            if (count := count + len(chunk)) > info.size:
                break
            yield chunk
    if count != info.size:
        came = "more than the" if count > info.size else f"{count:,} of the"
        raise StoreError(f"{came} {info.size:,} bytes came", transient=True)


async def withheld(content: Content) -> Stream:
    """The last chunk waits for the stream's end, so that one which fails there is never stored whole."""
    held = b""
    async with aclosing(whole(content.info, content.stream())) as chunks:
        async for chunk in chunks:
            if chunk:
                yield held
                held = chunk
    yield held


async def screened(
    items: Sequence[A],
    objections: Sequence[StoreError | None],
    rest: Callable[[list[A]], Awaitable[Sequence[T | StoreError]]],
) -> list[T | StoreError]:
    """Each item's objection; for those with none, what one call of `rest` gives or raises."""
    left = [item for item, objection in zip(items, objections, strict=True) if objection is None]
    later: Iterator[T | StoreError]
    try:
        later = iter(await rest(left) if left else ())
    except StoreError as error:
        later = repeat(error)
    return [objection or next(later) for objection in objections]


async def digest_of(chunks: Stream, algorithm: str, meter: Meter | None) -> bytes:
    digest = hashlib.new(algorithm)
    async with aclosing(chunks):
        async for chunk in chunks:
            if len(chunk) < LARGE:
                digest.update(chunk)
            else:
                await anyio.to_thread.run_sync(digest.update, chunk)
            if meter:
                await meter(len(chunk))
    return digest.digest()


async def side_by_side(
    operation: Callable[[A], Awaitable[T]], items: Sequence[A], width: int
) -> list[T | StoreError]:
    """A result for each item. Once the store is unreachable, the rest are not tried."""
    results: list[Any] = [None] * len(items)
    waiting, gone = iter(enumerate(items)), None

    async def work() -> None:
        nonlocal gone
        for n, item in waiting:
            try:
                results[n] = gone or await operation(item)
            except StoreError as error:
                results[n] = error.with_traceback(None)
                gone = gone or (error if isinstance(error, Unreachable) else None)

    if len(items) == 1:
        await work()
        return results
    async with anyio.create_task_group() as group:
        for _ in range(min(width, len(items))):
            group.start_soon(work)
    return results


class PickyStore(BatchStore):
    """A store elsewhere, which cannot hold every name."""

    egress = frozenset({"get", "checksum"})

    def holds(self, key: Key) -> bool:
        """Whether the system keeps this name as it is. Asking it for another might reach some other file."""
        return True

    def _has(self, key: Key) -> bool:
        return is_key(key) and self.holds(key)

    def _entry(self, key: Key, info: Info) -> Entry:
        """A row of a listing, which must not offer a file that cannot be asked for."""
        return Entry(key, info, error=None if self._has(key) else UNHELD)


class RemoteStore(PickyStore):
    """A subclass writes each operation for one key, which it gets only if it `holds` it."""

    width = 8
    """Requests at a time in one batch."""

    @abstractmethod
    async def _stat(self, key: Key) -> Info | None: ...

    @abstractmethod
    def _open(self, key: Key, flush: bool = False) -> AbstractAsyncContextManager[Opened]: ...

    @abstractmethod
    async def _save(self, key: Key, content: Content) -> None: ...

    @abstractmethod
    async def _delete(self, key: Key, expect: Info | None) -> None: ...

    @abstractmethod
    async def _rename(self, old: Key, new: Key) -> None: ...

    async def _batch(
        self, operation: Callable[[A], Awaitable[T]], items: Sequence[A]
    ) -> list[T | StoreError]:
        return await side_by_side(operation, items, self.width)

    async def probe(self) -> Space | None:
        try:
            return await super().probe()
        except Unreachable as error:
            if not error.transient:
                raise
        return await super().probe()  # the server may only have closed an idle connection

    def _must_hold(self, key: Key) -> None:
        if not self._has(key):
            raise BadName(UNHELD)

    def _read(self, key: Key, flush: bool = False) -> AbstractAsyncContextManager[Opened]:
        if not self._has(key):
            raise NotFound(UNHELD)
        return self._open(key, flush)

    async def exists_many(self, keys: Sequence[Key]) -> Sequence[Info | StoreError | None]:
        async def one(key: Key) -> Info | None:
            return await self._stat(key) if self._has(key) else None

        return await self._batch(one, keys)

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        async def one(key: Key) -> Content:
            async with self._read(key) as (info, data):
                if info.size > LARGE:
                    return Content(info, partial(self._stream, key, info))
                return Content(info, b"".join([chunk async for chunk in _checked(info, data)]))

        return await self._batch(one, keys)

    async def _stream(self, key: Key, expect: Info) -> Stream:
        async with self._read(key) as (info, data), aclosing(_checked(info, data)) as chunks:
            must_be_as(expect, info)
            async for chunk in chunks:
                yield chunk

    async def _checksum(
        self, key: Key, algorithm: str, flush: bool = False, meter: Meter | None = None
    ) -> Reading:
        async with self._read(key, flush) as (info, data):
            return Reading(await digest_of(_checked(info, data), algorithm, meter), info)

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        return await self._batch(lambda item: self._checksum(*item, flush, meter), items)

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        async def one(item: tuple[Key, Content]) -> None:
            self._must_hold(item[0])
            await self._save(*item)

        return await self._batch(one, items)

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        async def one(item: tuple[Key, Info | None]) -> None:
            if self._has(item[0]):
                await self._delete(*item)

        return await self._batch(one, items)

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        async def one(item: tuple[Key, Key]) -> None:
            if not self._has(item[0]):
                raise NotFound(UNHELD)
            self._must_hold(item[1])
            await self._rename(*item)

        return await self._batch(one, items)


def _checked(info: Info, data: bytes | Stream) -> Stream:
    return whole(info, Content.of(data).stream() if isinstance(data, bytes) else data)
