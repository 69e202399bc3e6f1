"""The directories below an SFTP store's root: reached through no link, made, flushed, pruned and listed."""

import os
import stat
from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import TypeVar

import anyio
import asyncssh
from asyncssh import SFTPAttrs, SFTPClientFile

from archops.storage.contract import (
    Entry,
    Info,
    Key,
    Kind,
)
from archops.storage.errors import (
    BadName,
    NotFound,
    StoreError,
    Unreachable,
)
from archops.storage.remote import above, is_key, side_by_side
from archops.storage.sftp.session import Session

T = TypeVar("T")

WIDTH = 64
"""Requests at a time."""
_KINDS = {stat.S_IFREG: Kind.FILE, stat.S_IFDIR: Kind.DIRECTORY, stat.S_IFLNK: Kind.LINK}
_PAGE = 2000


def info_of(attrs: SFTPAttrs) -> Info:
    if attrs.permissions is None or (attrs.size is None and stat.S_ISREG(attrs.permissions)):
        raise Unreachable("the server tells neither the kind nor the size of a file")
    kind = _KINDS.get(stat.S_IFMT(attrs.permissions), Kind.SPECIAL)
    mtime = None if attrs.mtime is None else attrs.mtime * 10**9
    return Info(attrs.size or 0, mtime, stat.S_IMODE(attrs.permissions), kind)


def parent(key: Key) -> Key:
    return key.rpartition(b"/")[0]


@dataclass
class _Folders:
    """What is known about directories, for the length of a batch."""

    kinds: dict[Key, int | None] = field(default_factory=dict)
    locks: dict[Key, anyio.Lock] = field(default_factory=lambda: defaultdict(anyio.Lock))


class Tree:
    def __init__(self, session: Session, root: bytes, *, new: bool) -> None:
        self._session, self._root, self._new = session, root, new
        self._folders = _Folders()

    def forget(self) -> None:
        self._folders = _Folders()

    def path(self, key: Key) -> bytes:
        return self._root + b"/" + key

    async def lstat(self, key: Key) -> Info | None:
        sftp = await self._session.sftp()
        with suppress(NotFound, BadName), self._session.asking():
            return info_of(await sftp.lstat(self.path(key)))
        return None

    async def folder(self, key: Key, create: bool = False) -> bool:
        """Whether `key` is a directory that is reached through no link."""
        known = self._folders
        if not key or known.kinds.get(key) == Kind.DIRECTORY:
            return True
        if not await self.folder(parent(key), create):
            return False
        async with known.locks[key]:
            if key not in known.kinds or (create and known.kinds[key] is None):
                info = await self.lstat(key)
                if info is None and create:
                    info = await self.make_folder(key)
                known.kinds[key] = info and info.kind
        return known.kinds[key] == Kind.DIRECTORY

    async def make_folder(self, key: Key) -> Info | None:
        sftp = await self._session.sftp()
        try:
            if self._new and not parent(key):  # a new store; a missing parent may be an unmounted volume
                with suppress(StoreError), self._session.asking(writes=True):
                    await sftp.mkdir(self._root)
            with self._session.asking(writes=True):
                await sftp.mkdir(self.path(key))
        except StoreError as error:
            if isinstance(error, Unreachable) or (info := await self.lstat(key)) is None:
                raise
            return info  # somebody else was quicker
        return Info(0, kind=Kind.DIRECTORY)

    async def stat(self, key: Key) -> Info | None:
        return await self.lstat(key) if await self.folder(parent(key)) else None

    async def file(self, key: Key) -> Info:
        if (info := await self.stat(key)) is None or info.kind != Kind.FILE:
            raise NotFound("there is no such file")
        return info

    @asynccontextmanager
    async def handle(
        self, key: Key, mode: str, attrs: SFTPAttrs | None = None
    ) -> AsyncIterator[SFTPClientFile]:
        sftp, writes = await self._session.sftp(), mode != "rb"
        with self._session.asking(writes=writes):
            file = await sftp.open(self.path(key), mode, attrs or SFTPAttrs())
        try:
            yield file
        except BaseException:
            with anyio.move_on_after(2, shield=True), suppress(asyncssh.Error, OSError):
                await file.close()
            raise
        with self._session.asking(writes=writes):
            await file.close()

    async def fsync(self, file: SFTPClientFile) -> bool:
        with self._session.asking(writes=True), suppress(asyncssh.SFTPOpUnsupported):
            await file.fsync()
            return True
        return False

    async def placing(self, key: Key, action: Callable[[], Awaitable[None]]) -> None:
        """Do what adds the name `key`, again if a delete has just pruned its directory."""
        for last in (False, False, False, True):
            try:
                if not await self.folder(parent(key), create=True):
                    raise BadName("a file or a link is in the place of one of its directories")
                await action()
                return
            except NotFound:
                if last:
                    raise
                self._folders = _Folders()

    async def flush(self, folder: Key) -> None:
        """OpenSSH opens a directory like a file, and can then flush it. Other servers refuse."""
        opened = False
        try:
            async with self.handle(folder, "rb") as file:
                opened = True
                await self.fsync(file)
        except StoreError as error:
            if opened or isinstance(error, Unreachable):
                raise

    async def durably(
        self, keys: Sequence[Key], results: Sequence[T | StoreError]
    ) -> Sequence[T | StoreError]:
        """Flush the directories on the way to these keys."""
        if all(isinstance(result, StoreError) for result in results):
            return results
        folders = {os.fsencode(path) for key in keys if is_key(key) for path in above(os.fsdecode(key))}
        failure = next(filter(None, await side_by_side(self.flush, sorted(folders), WIDTH)), None)
        return [result if isinstance(result, StoreError) else failure or result for result in results]

    async def prune(self, keys: Sequence[Key]) -> None:
        """Remove the directories that held these keys and are now empty."""

        async def climb(folder: Key) -> None:
            while folder and await self.folder(folder):
                with self._session.asking(writes=True):
                    await (await self._session.sftp()).rmdir(self.path(folder))
                folder = parent(folder)

        for folder in sorted({parent(key) for key in keys if is_key(key)}, reverse=True):
            if isinstance((await side_by_side(climb, [folder], 1))[0], Unreachable):
                return

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        self._folders = _Folders()
        folders, page = [prefix] if await self.folder(prefix) else [], []
        while folders:
            sftp, folder = await self._session.sftp(), folders.pop()
            names = sftp.scandir(self.path(folder))
            try:
                while True:
                    with self._session.asking():
                        if (name := await anext(names, None)) is None:
                            break
                        if not is_key(last := os.fsencode(name.filename)) or b"/" in last:
                            continue
                        key, info = (folder + b"/" + last).lstrip(b"/"), info_of(name.attrs)
                        target = await sftp.readlink(self.path(key)) if info.kind == Kind.LINK else None
                    page.append(Entry(key, info, None if target is None else os.fsencode(target)))
                    folders += [key] if info.kind == Kind.DIRECTORY else []
                    if len(page) == _PAGE:
                        yield page
                        page = []
            except Unreachable:
                raise
            except StoreError as error:
                if not isinstance(error, NotFound) or await self.lstat(folder):
                    page.append(Entry(folder, Info(0, kind=Kind.DIRECTORY), error=str(error)))
        yield page
