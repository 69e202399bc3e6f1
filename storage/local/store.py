"""A directory as a store: small files in batches through the pool, large ones in threads."""

import errno
import os
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import Any, TypeVar

import anyio

from archops.storage import errors
from archops.storage.contract import (
    Ability,
    BatchStore,
    Content,
    Entry,
    Info,
    Key,
    Meter,
    Reading,
    Seekable,
    Space,
    Spec,
    Stream,
    only,
)
from archops.storage.errors import StoreError
from archops.storage.local import streams
from archops.storage.local.digests import Digests
from archops.storage.local.mounts import whereabouts
from archops.storage.local.pool import Pool
from archops.storage.local.syscalls import CHANGED, Root
from archops.storage.names import printable
from archops.storage.tree import Tree

T = TypeVar("T")
_new = tuple.__new__  # a third of the cost of a named tuple's own constructor

_GONE = {errno.ENOTCONN, errno.ESTALE, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ETIMEDOUT, errno.ENODEV}
_OURS = {errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN, errno.EINTR}  # not the file's fault
_READING: dict[int, type[StoreError]] = dict.fromkeys(
    (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG, errno.ENXIO), errors.NotFound
)
_WRITING: dict[int, type[StoreError]] = {
    **dict.fromkeys(
        (errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG, errno.EILSEQ, errno.EINVAL), errors.BadName
    ),
    errno.ENOENT: errors.NotFound,
    errno.EEXIST: errors.Taken,
    errno.ENOSPC: errors.Full,
    errno.EDQUOT: errors.Full,
    errno.EROFS: errors.ReadOnly,
}


def failure(code: int, writing: bool) -> StoreError:
    if code == CHANGED:
        return errors.Changed("it changed since it was read" if writing else "it changed while it was read")
    message = os.strerror(code)
    if code in _GONE:
        return errors.Unreachable(message)
    if code in _OURS:
        return StoreError(message, transient=True)
    return (_WRITING.get(code, StoreError) if writing else _READING.get(code, errors.Unreadable))(message)


class LocalStore(BatchStore, Tree):
    abilities = frozenset({Ability.LIST, Ability.RENAME, Ability.SPACE, Ability.DIGESTS})

    def __init__(self, spec: Spec) -> None:
        if spec.options:
            raise StoreError(f'a directory store has no option "{printable(next(iter(spec.options)))}"')
        super().__init__(spec)
        self._pool = Pool()
        self._syncfs: bool | None = None

    @property
    def lingering(self) -> bool:
        return self._pool.stuck() > 0

    async def close(self) -> None:
        self._pool.close()

    async def _where(self, writing: bool) -> tuple[bytes, str | None, bool]:
        if writing and self._syncfs is None:
            self._syncfs = (await self._thread(whereabouts, self.spec.location)).has_syncfs
        return os.fsencode(self.spec.location), self.spec.id, bool(self._syncfs)

    def _no_root(self, code: int) -> StoreError:
        where = printable(self.spec.location)
        if code in _OURS:
            return failure(code, False)
        if self.spec.id and code in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            return errors.Unreachable(f"{where} has no store marker")
        if code == errno.EBADMSG:
            return errors.Unreachable(f"{where} has another store's marker, or a garbled one")
        return errors.Unreachable(f"{where}: {os.strerror(code)}")

    async def _batch(self, operation: str, items: Sequence[Any], *more: Any, writing: bool) -> list[Any]:
        if not items:
            return []
        try:
            request = (await self._where(writing or any(more)), operation, (list(items), *more))
            answer = await self._pool.call(request, self.spec.timeout)
        except StoreError as error:
            return [error] * len(items)
        if isinstance(answer, int):
            return [self._no_root(answer)] * len(items)
        return [failure(result, writing) if isinstance(result, int) else result for result in answer]

    async def _thread(self, step: Callable[..., T], *arguments: Any, writing: bool = False) -> T:
        with anyio.move_on_after(self.spec.timeout):
            try:
                return await anyio.to_thread.run_sync(
                    step, *arguments, abandon_on_cancel=True, limiter=self._pool.threads
                )
            except OSError as error:
                raise failure(error.errno or errno.EIO, writing) from None
        raise errors.Unreachable(f"no answer within {self.spec.timeout:g} s")

    async def _root(self, writing: bool = False) -> Root:
        def enter(*where: Any) -> Root:
            try:
                return Root(*where)
            except OSError as error:
                raise self._no_root(error.errno or errno.EIO) from None

        return await self._thread(enter, *await self._where(writing))

    async def exists_many(self, keys: Sequence[Key]) -> Sequence[Info | StoreError | None]:
        found = await self._batch("exists", keys, writing=False)
        return [Info._make(facts) if isinstance(facts, tuple) else facts for facts in found]

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        results = await self._batch("get", keys, writing=False)
        for index, result in enumerate(results):
            if isinstance(result, tuple):
                info = Info._make(result[1])
                data = Seekable(partial(self._stream, keys[index], info)) if result[0] is None else result[0]
                results[index] = Content(info, data)
        return results

    async def _stream(self, key: Key, info: Info, start: int, stop: int | None) -> Stream:
        reader = await self._thread(streams.Reader, await self._root(), key)
        reader.narrow(start, stop)
        if reader.info[:2] != info[:2]:
            raise failure(CHANGED, False)
        while chunk := await self._thread(reader.read):
            yield chunk

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        small = [(k, c.data, c.info.mtime_ns, c.info.mode) for k, c in items if isinstance(c.data, bytes)]
        saved = iter(await self._batch("save", small, writing=True))
        return [next(saved) if isinstance(c.data, bytes) else await self._save_stream(k, c) for k, c in items]

    async def _save_stream(self, key: Key, content: Content) -> StoreError | None:
        try:
            writer = await self._thread(streams.Writer, await self._root(), key, content.info, writing=True)
            try:
                async with aclosing(content.stream()) as chunks:
                    async for chunk in chunks:
                        await self._thread(writer.write, chunk, writing=True)
                await self._thread(writer.finish, writing=True)
            except BaseException:
                with anyio.move_on_after(5, shield=True), suppress(StoreError):
                    await self._thread(writer.abandon)
                raise
        except StoreError as error:
            return error
        return None

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        results = await self._batch("checksum", items, flush, writing=False)
        large, read = [], 0
        for index, result in enumerate(results):
            if isinstance(result, tuple):
                if result[0] is None:
                    large.append(index)
                else:
                    results[index] = _new(Reading, (result[0], _new(Info, result[1])))
                    read += result[1][0]
        if meter and read:
            await meter(read)
        gone = None
        for index in large:
            results[index] = gone or await self._checksum_stream(*items[index], flush, meter)
            if isinstance(results[index], errors.Unreachable):
                gone = results[index]
        return results

    async def _checksum_stream(
        self, key: Key, algorithm: str, flush: bool, meter: Meter | None
    ) -> Reading | StoreError:
        try:
            reader = await self._thread(streams.Reader, await self._root(), key, flush)
            digest = Digests(algorithm)
            while count := await self._thread(reader.feed, digest):
                if meter:
                    await meter(count)
        except StoreError as error:
            return error
        return Reading(digest.digest(), reader.info)

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        return await self._batch("delete", [(key, info and info[:2]) for key, info in items], writing=True)

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        return await self._batch("rename", items, writing=True)

    async def make_links(self, links: Sequence[Entry]) -> Sequence[StoreError | None]:
        return await self._batch("link", [(e.key, e.target, e.info.mtime_ns) for e in links], writing=True)

    async def make_directories(self, directories: Sequence[Entry]) -> Sequence[StoreError | None]:
        wanted = [(entry.key, entry.info.mtime_ns, entry.info.mode) for entry in directories]
        return await self._batch("mkdir", wanted, writing=True)

    async def space(self) -> Space:
        return Space(*only(await self._batch("space", [None], writing=False)))

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        pages = streams.pages(await self._root(), prefix)
        while page := await self._thread(lambda: next(pages, None)):
            yield page
