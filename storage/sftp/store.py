"""A directory on an SFTP server as a store. No link below its root is followed."""

import hashlib
import os
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing, asynccontextmanager, nullcontext, suppress
from functools import partial
from typing import TypeVar
from urllib.parse import quote, unquote, unquote_to_bytes

import anyio
import asyncssh
from asyncssh import SFTPAttrs

from archops.storage.contract import (
    Ability,
    Content,
    Entry,
    Info,
    Key,
    Meter,
    Reading,
    Space,
    Spec,
    Stream,
)
from archops.storage.errors import (
    Changed,
    Full,
    NotFound,
    ReadOnly,
    StoreError,
    Taken,
    Unreachable,
    Unsupported,
)
from archops.storage.layout import MARKER
from archops.storage.options import Options, url
from archops.storage.remote import CHUNK, Opened, RemoteStore, above, is_key, must_be_as, side_by_side
from archops.storage.sftp import hashing
from archops.storage.sftp.session import OPTIONS, Session
from archops.storage.sftp.tree import WIDTH, Tree, info_of, parent

T = TypeVar("T")
A = TypeVar("A")

_LARGE_AT_ONCE = 16
_FLUSH_EVERY = 256 << 20


class SftpStore(RemoteStore):
    abilities = frozenset({Ability.LIST, Ability.RENAME, Ability.SPACE})
    width = WIDTH

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        options = Options(spec, "an SFTP store", (*OPTIONS, "remote_hash"))
        self._url = url("the location", spec.location, "sftp://user@host:port/absolute/path")
        if not self._url.path:
            raise StoreError("the location must look like sftp://user@host:port/absolute/path")
        self._root = unquote_to_bytes(self._url.path).rstrip(b"/")
        user = self._url.username and unquote(self._url.username)
        self._session = Session(self._url.hostname or "", self._url.port, user, options, spec.timeout)
        self._hashes_there = options.flag("remote_hash")
        self.egress -= {"checksum"} if self._hashes_there else set()
        self._tree = Tree(self._session, self._root, new=spec.id is None)
        self._large = anyio.Semaphore(_LARGE_AT_ONCE)
        self._cut_off = False

    @property
    def lingering(self) -> bool:
        return self._cut_off

    async def close(self) -> None:
        await self._session.close()

    async def _batch(
        self, operation: Callable[[A], Awaitable[T]], items: Sequence[A]
    ) -> list[T | StoreError]:
        self._tree.forget()
        return await side_by_side(operation, items, self.width)

    async def _stat(self, key: Key) -> Info | None:
        return await self._tree.stat(key)

    def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        return self._tree.entries(prefix)

    @asynccontextmanager
    async def _open(self, key: Key, flush: bool = False) -> AsyncIterator[Opened]:
        async def chunks() -> Stream:
            for offset in range(0, info.size, CHUNK):
                with self._session.asking():
                    chunk: bytes = await file.read(min(CHUNK, info.size - offset), offset)
                yield chunk
            with self._session.asking():
                now = info_of(await file.stat())
            if now[:2] != info[:2]:
                raise Changed("it changed while it was read")

        info = await self._tree.file(key)
        async with self._large if info.size > CHUNK else nullcontext(), self._tree.handle(key, "rb") as file:
            if flush:
                await self._tree.fsync(file)
            yield info, chunks()

    async def _explained(self, error: StoreError, key: Key | None = None) -> StoreError:
        """Version 3 of the protocol has one word for a name that is taken, a full disk and more."""
        if type(error) is not StoreError:
            return error
        if key and await self._tree.lstat(key):
            return Taken("it exists")
        space = await self._room()
        if space and not space.writable:
            return ReadOnly("the server's file system is read-only")
        return Full("no space is left on the server") if space and space.free < CHUNK else error

    async def _save(self, key: Key, content: Content) -> None:
        info, begun = content.info, False

        async def write() -> None:
            nonlocal begun
            async with self._tree.handle(key, "xb", SFTPAttrs(permissions=info.mode)) as file:
                begun, offset = True, 0
                async with aclosing(content.stream()) as chunks:
                    async for chunk in chunks:
                        with self._session.asking(writes=True):
                            await file.write(chunk, offset)
                        if (offset + len(chunk)) // _FLUSH_EVERY > offset // _FLUSH_EVERY:
                            await self._tree.fsync(file)  # keeps the last flush within the timeout
                        offset += len(chunk)
                if info.mtime_ns is not None and 0 <= (seconds := info.mtime_ns // 10**9) < 2**32:
                    with (
                        self._session.asking(),
                        suppress(asyncssh.SFTPPermissionDenied, asyncssh.SFTPOpUnsupported),
                    ):
                        await file.setstat(SFTPAttrs(atime=seconds, mtime=seconds, permissions=info.mode))
                await self._tree.fsync(file)

        async def once() -> None:
            if begun:  # the stream is spent
                raise StoreError("the file vanished while it was written")
            await write()

        try:
            try:
                await self._tree.placing(key, once)
            except StoreError as error:
                raise await self._explained(error, None if begun else key) from None
        except BaseException:
            if begun:
                with (
                    anyio.move_on_after(5, shield=True),
                    suppress(StoreError),
                    self._session.asking(writes=True),
                ):
                    await (await self._session.sftp()).remove(self._tree.path(key))
            raise

    async def _change(self, request: Callable[[asyncssh.SFTPClient], Awaitable[None]]) -> None:
        sftp = await self._session.sftp()
        try:
            with self._session.asking(removes=True):
                await request(sftp)
        except anyio.get_cancelled_exc_class():
            self._cut_off = True
            raise

    async def _delete(self, key: Key, expect: Info | None) -> None:
        if (info := await self._tree.stat(key)) is not None:
            must_be_as(expect, info)
            with suppress(NotFound):
                await self._change(lambda sftp: sftp.remove(self._tree.path(key)))

    async def _rename(self, old: Key, new: Key) -> None:
        """The protocol's own rename does not replace; OpenSSH makes it of a link and an unlink."""

        async def move() -> None:
            if await self._tree.lstat(new):  # for servers that would replace all the same
                raise Taken("it exists")
            await self._change(lambda sftp: sftp.rename(self._tree.path(old), self._tree.path(new)))

        if await self._tree.stat(old) is None:
            raise NotFound("there is no such file")
        try:
            await self._tree.placing(new, move)
        except StoreError as error:
            raise await self._explained(error, new) from None

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        return await self._tree.durably([key for key, _ in items], await super().save_many(items))

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        results = await self._tree.durably(
            [key for item in items for key in item], await super().rename_many(items)
        )
        await self._tree.prune([old for (old, _), error in zip(items, results, strict=True) if not error])
        return results

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        results = await self._tree.durably([key for key, _ in items], await super().delete_many(items))
        await self._tree.prune([key for (key, _), error in zip(items, results, strict=True) if not error])
        return results

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        if self._hashes_there and all(algorithm in hashing.TOOLS for _, algorithm in items):
            try:
                results = await self._hash_there(items, flush, meter)
            except StoreError as error:
                return [error] * len(items)
        else:
            results = await super().checksum_many(items, flush=flush, meter=meter)
        return await self._tree.durably([key for key, _ in items], results) if flush else results

    async def _hash_there(
        self, items: Sequence[tuple[Key, str]], flush: bool, meter: Meter | None
    ) -> Sequence[Reading | StoreError]:
        async def look(key: Key, flush: bool = False) -> Info:
            if not flush and is_key(key):
                return await self._tree.file(key)
            async with self._read(key, flush) as (info, _):
                return info

        keys = [key for key, _ in items]
        before = await self._batch(partial(look, flush=flush), keys)
        files = {n: info for n, info in enumerate(before) if isinstance(info, Info)}
        marker = await (await self.get(MARKER)).read() if self.spec.id and files else None
        digests: dict[int, bytes | StoreError] = {}
        for algorithm in dict.fromkeys(items[n][1] for n in files):
            some = {
                n: (self._tree.path(keys[n]), info.size)
                for n, info in files.items()
                if items[n][1] == algorithm
            }
            first = [] if marker is None else [(self._tree.path(MARKER), 0)]
            found = await hashing.digests(self._session, [*first, *some.values()], algorithm)
            if marker is not None and found.pop(0) != hashlib.new(algorithm, marker).digest():
                raise Unreachable(
                    f"{hashing.TOOLS[algorithm]} on the far host is missing or does not see this store's marker; "
                    "set remote_hash=false"
                )
            digests |= zip(some, found, strict=True)
        if meter:
            await meter(sum(info.size for info in files.values()))
        after = dict(zip(files, await self._batch(look, [keys[n] for n in files]), strict=True))

        def result(n: int, info: Info) -> Reading | StoreError:
            if isinstance(now := after[n], Unreachable):
                return now
            if now != info:
                return Changed("it changed while it was read")
            return digest if isinstance(digest := digests[n], StoreError) else Reading(digest, info)

        return [info if isinstance(info, StoreError) else result(n, info) for n, info in enumerate(before)]

    async def _room(self) -> Space | None:
        sftp = await self._session.sftp()
        with (
            self._session.asking(),
            suppress(asyncssh.SFTPOpUnsupported, asyncssh.SFTPFailure, asyncssh.SFTPPermissionDenied),
        ):
            s = await sftp.statvfs(self._tree.path(b""))
            return (
                Space(s.blocks * s.frsize, s.bavail * s.frsize, not s.flags & os.ST_RDONLY)
                if s.blocks
                else None
            )
        return None

    async def space(self) -> Space:
        if (space := await self._room()) is None:
            raise Unsupported("the server does not tell its free space")
        return space

    async def enclosing_locations(self) -> Sequence[str]:
        sftp, real = await self._session.sftp(), [self._root]
        for path in (self._root, parent(self._root)):  # the root itself may not be there yet
            with suppress(NotFound), self._session.asking():
                real.append(
                    os.fsencode(await sftp.realpath(path or b"/")).rstrip(b"/") + self._root[len(path) :]
                )
        paths = dict.fromkeys(path for root in real for path in above(quote(root)))
        return [f"sftp://{self._url.netloc}{path or '/'}" for path in paths]

    async def cautions(self) -> Sequence[str]:
        found = []
        async with self._tree.handle(MARKER, "rb") as file:
            try:
                flushes = await self._tree.fsync(file)
            except StoreError:
                flushes = False
        if not flushes:
            found.append(
                "the server offers no fsync, so a power cut there can lose copies that were just verified"
            )
        with self._session.asking():
            try:  # there is no such file: this only asks whether the request is known
                await (await self._session.sftp()).link(
                    self._tree.path(MARKER + b".none"), self._tree.path(MARKER + b".nil")
                )
            except asyncssh.SFTPError as error:
                if not isinstance(error, asyncssh.SFTPNoSuchFile):
                    found.append(
                        "the server does not promise an atomic rename, so nothing else may write there"
                    )
        if self._hashes_there and isinstance(
            answer := (await self.checksum_many([(MARKER, "sha256")]))[0], StoreError
        ):
            found.append(f"with remote_hash, no copy can be checked: {answer}")
        return found
