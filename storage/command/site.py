"""What all stores that are reached through programs share. No program is trusted to spare or to finish:
each change is preceded and followed by a look."""

import os
import re
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import anyio

from archops.storage.contract import Content, Info, Key, Kind, Meter, Reading, Spec, Stream
from archops.storage.errors import BadName, StoreError, Unreachable, Unreadable
from archops.storage.layout import PARTIAL
from archops.storage.local.syscalls import LARGE
from archops.storage.programs import Failed, Word, patience, started
from archops.storage.remote import (
    LINKS_UNSEEN,
    UNHELD,
    PickyStore,
    above,
    absent,
    digest_of,
    must_be_as,
    screened,
    taken,
    whole,
)

File = tuple[Key, Info]
Found = Info | StoreError | None
Errors = Sequence[StoreError | None] | None
"""For each item; None from a program that does not answer item by item."""

_AT_ONCE = 24 << 20
"""Bytes of small files that are held in memory or in the temporary directory."""
CLASH = "a file and a directory have one name"


def _loads(files: Sequence[File]) -> Iterator[list[File]]:
    """Runs of small files, and each large one by itself, in their order."""
    load: list[File] = []
    size = 0
    for file in files:
        if load and (max(file[1].size, load[0][1].size) > LARGE or size + file[1].size > _AT_ONCE):
            yield load
            load, size = [], 0
        load.append(file)
        size += file[1].size
    yield from [load] if load else []


def collected(path: str | bytes, failure: StoreError | None) -> bytes | StoreError:
    """A small file that a program was to leave in the temporary directory."""
    try:
        with open(path, "rb") as file:
            return file.read(LARGE + 1)
    except OSError:
        return Unreadable(str(failure or "the program did not deliver it"))


async def laid_out(path: str | bytes, content: Content) -> None:
    """Put a small file where a program is to take it from."""
    Path(os.fsdecode(path)).write_bytes(await content.read())
    if content.info.mtime_ns is not None:
        os.utime(path, ns=(content.info.mtime_ns,) * 2)


class SiteStore(PickyStore):
    """A subclass gets only keys that it `holds`, and never an empty batch. Its functions may raise."""

    def __init__(self, spec: Spec, root: str) -> None:
        super().__init__(spec)
        self.root = os.fsencode(root.rstrip("/"))

    def _path(self, key: Key) -> bytes:
        return self.root + b"/" + key

    def _patience(self, items: Sequence[object]) -> float:
        return patience(self.spec.timeout, len(items))

    @abstractmethod
    async def _stat(self, keys: Sequence[Key]) -> Sequence[Found]:
        """None only where the system has said that there is no such file."""

    @abstractmethod
    async def _fetch(self, files: Sequence[File]) -> Sequence[bytes | StoreError]:
        """Read small files."""

    @abstractmethod
    def _read(self, key: Key) -> Stream: ...

    @abstractmethod
    async def _put(self, items: Sequence[tuple[Key, Content]]) -> Errors:
        """Write small files."""

    @abstractmethod
    async def _write(self, key: Key, content: Content) -> Errors: ...

    @abstractmethod
    async def _remove(self, keys: Sequence[Key]) -> Errors: ...

    @abstractmethod
    async def _move(self, moves: Sequence[tuple[Key, Key]]) -> Errors: ...

    async def _output(self, words: Sequence[Word]) -> Stream:
        async with started(words, self.spec.timeout) as program, aclosing(program.chunks()) as chunks:
            try:
                async for chunk in chunks:
                    yield chunk
            except Failed as error:
                raise Unreadable(str(error)) from None

    async def exists_many(self, keys: Sequence[Key]) -> Sequence[Found]:
        held = list(dict.fromkeys(filter(self._has, keys)))
        try:
            found = dict(zip(held, await self._stat(held) if held else (), strict=True))
        except StoreError as error:
            found = dict.fromkeys(held, Unreachable(str(error)))
        return [found.get(key) for key in keys]

    async def _with_files(
        self, keys: Sequence[Key], work: Callable[[list[File]], Awaitable[Any]]
    ) -> list[Any]:
        found = await self.exists_many(keys)
        files: list[Any] = list(zip(keys, found, strict=True))
        return await screened(files, list(map(absent, found)), work)

    def _stream(self, key: Key, info: Info) -> Stream:
        return whole(info, self._read(key))

    async def _contents(self, load: Sequence[File]) -> list[Content | StoreError]:
        if load[0][1].size > LARGE:
            return [Content(load[0][1], partial(self._stream, *load[0]))]
        results: list[Content | StoreError] = []
        for (_, info), data in zip(load, await self._fetch(load), strict=True):
            if isinstance(data, bytes) and len(data) != info.size:
                data = StoreError(f"{len(data):,} bytes came instead of {info.size:,}", transient=True)
            results.append(data if isinstance(data, StoreError) else Content(info, data))
        return results

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        async def read(files: list[File]) -> list[Content | StoreError]:
            return [content for load in _loads(files) for content in await self._contents(load)]

        return await self._with_files(keys, read)

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        results: dict[tuple[Key, str], Reading | StoreError] = {}
        for algorithm in dict.fromkeys(algorithm for _, algorithm in items):
            some = [item for item in items if item[1] == algorithm]
            readings = await self._with_files([key for key, _ in some], partial(self._hash, algorithm, meter))
            results |= zip(some, readings, strict=True)
        return [results[item] for item in items]

    async def _hash(
        self, algorithm: str, meter: Meter | None, files: list[File]
    ) -> list[Reading | StoreError]:
        async def one(content: Content | StoreError) -> Reading | StoreError:
            if isinstance(content, StoreError):
                return content
            try:
                return Reading(await digest_of(content.stream(), algorithm, meter), content.info)
            except Unreachable:
                raise
            except StoreError as error:
                return error

        return [await one(content) for load in _loads(files) for content in await self._contents(load)]

    async def _change(
        self, work: Awaitable[Errors], keys: Sequence[Key], done: Callable[[int, Info | None], bool]
    ) -> list[StoreError | None]:
        """Where a program fails without saying for which files, the look afterwards tells."""
        failure = StoreError("the program ended well, but had not done it")
        try:
            errors = await work
        except Failed as error:
            errors, failure = None, error
        found = await self.exists_many(keys)
        return [
            error or (now if isinstance(now, StoreError) else None if done(n, now) else failure)
            for n, (error, now) in enumerate(zip(errors or [None] * len(keys), found, strict=True))
        ]

    async def _save(self, items: list[tuple[Key, Content]]) -> list[StoreError | None]:
        def done(n: int, now: Info | None) -> bool:
            return now is not None and (now.kind, now.size) == (Kind.FILE, load[n][1].size)

        contents, results = dict(items), list[StoreError | None]()
        for load in _loads([(key, content.info) for key, content in items]):
            keys, large = [key for key, _ in load], load[0][1].size > LARGE
            some = [(key, contents[key]) for key in keys]
            errors: Sequence[StoreError | None] = [StoreError("it was cut off")] * len(keys)
            try:
                errors = await self._change(self._write(*some[0]) if large else self._put(some), keys, done)
            except StoreError as error:
                errors = [error] * len(keys)
            finally:
                await self._abandon([key for key, error in zip(keys, errors, strict=True) if error])
            results += errors
            if isinstance(results[-1], Unreachable):
                return results + results[-1:] * (len(items) - len(results))
        return results

    async def _abandon(self, keys: Sequence[Key]) -> None:
        """Remove what a failed write left at keys that were free before it. At a copy's key, it may be a stranger's."""
        keys = [key for key in keys if key.startswith(PARTIAL)]
        with anyio.move_on_after(10, shield=True), suppress(StoreError):
            found = zip(keys, await self.exists_many(keys), strict=True)
            if left := [key for key, info in found if not absent(info)]:
                await self._remove(left)

    async def _obstacles(self, keys: Sequence[Key]) -> list[StoreError | None]:
        found = zip(keys, await self.exists_many(keys), strict=True)
        return [taken(there) if self._has(key) else BadName(UNHELD) for key, there in found]

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        keys = [key for key, _ in items]
        errors = await screened(items, await self._obstacles(keys), self._save)
        return await self._explained(keys, errors)

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        results: dict[Key, StoreError | None] = {}
        doomed = []
        for (key, expect), found in zip(
            items, await self.exists_many([key for key, _ in items]), strict=True
        ):
            try:
                if isinstance(found, StoreError):
                    raise found
                if found and found.kind != Kind.FILE:
                    raise StoreError("it is a directory")
                if found:
                    must_be_as(expect, found)
                    doomed.append(key)
            except StoreError as error:
                results[key] = error

        async def remove(keys: list[Key]) -> list[StoreError | None]:
            return await self._change(self._remove(keys), keys, lambda _, now: now is None)

        results |= zip(doomed, await screened(doomed, [None] * len(doomed), remove), strict=True)
        return [results.get(key) for key, _ in items]

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        async def move(moves: list[tuple[Key, Key]]) -> list[StoreError | None]:
            olds, news = zip(*moves, strict=True)
            errors = await self._change(self._move(moves), olds, lambda _, now: now is None)
            found = zip(errors, await self.exists_many(news), strict=True)
            return [
                error or (absent(now) and StoreError("it is not at its new name")) for error, now in found
            ]

        olds = map(absent, await self.exists_many([old for old, _ in items]))
        news = await self._obstacles([new for _, new in items])
        errors = await screened(items, [old or new for old, new in zip(olds, news, strict=True)], move)
        return await self._explained([new for _, new in items], errors)

    async def _explained(
        self, keys: Sequence[Key], errors: list[StoreError | None]
    ) -> list[StoreError | None]:
        """Tell the keys that failed because they lie below a file."""
        failed = [n for n, error in enumerate(errors) if type(error) in (StoreError, Failed)]
        parents = {n: [os.fsencode(path) for path in above(os.fsdecode(keys[n])) if path] for n in failed}
        every = sorted({parent for some in parents.values() for parent in some})
        found = zip(every, await self.exists_many(every), strict=True)
        files = {key for key, info in found if not absent(info)}
        clashes = [n for n in failed if files.intersection(parents[n])]
        for n in failed if clashes else ():  # a program may have given up the rest for those
            errors[n] = BadName(CLASH) if n in clashes else StoreError(str(errors[n]), transient=True)
        return errors

    async def enclosing_locations(self) -> Sequence[str]:
        start, path = re.findall(r"^([^/]*://[^/]*|[^/]*:|)(.*)", self.spec.location)[0]
        return [start + each for each in above(path) if start + each]

    async def cautions(self) -> Sequence[str]:
        return [
            "a copy is as durable as the site's programs make it, and is read back through their caches",
            LINKS_UNSEEN,
        ]
