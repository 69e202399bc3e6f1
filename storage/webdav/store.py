"""A collection on a WebDAV server, or behind a dCache door, as a store."""

import ipaddress
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from urllib.parse import quote, unquote, unquote_to_bytes

import anyio
import httpx

from archops.storage.contract import Ability, Content, Entry, Info, Key, Kind, Spec, Stream
from archops.storage.errors import BadName, NotFound, StoreError, Taken, Unreachable
from archops.storage.httpclient import OPTIONS, Client, failure
from archops.storage.layout import PARTIAL
from archops.storage.local.syscalls import LARGE
from archops.storage.options import Options, url
from archops.storage.remote import (
    CHUNK,
    LINKS_UNSEEN,
    UNHELD,
    Opened,
    RemoteStore,
    above,
    is_key,
    is_text,
    must_be_as,
    withheld,
)
from archops.storage.webdav import propfind
from archops.storage.webdav.propfind import Resource

_EXAMPLE = "webdav+https://host/path"
_PAGE = 2000
_DONE = (200, 201, 204)


class WebdavStore(RemoteStore):
    abilities = frozenset({Ability.LIST, Ability.RENAME})

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        options = Options(spec, "a WebDAV store", OPTIONS)
        self._url = parts = url("the location", spec.location, _EXAMPLE)
        self._root = unquote_to_bytes(parts.path).rstrip(b"/")
        scheme = parts.scheme.removeprefix("webdav+")
        try:
            self._server = httpx.URL(f"{scheme}://{parts.netloc.rpartition('@')[2]}")
        except httpx.InvalidURL:
            scheme = ""
        if scheme not in ("http", "https"):
            raise StoreError(f"the location must look like {_EXAMPLE}")
        self._client = Client(self._server, parts.username and unquote(parts.username), options, spec.timeout)
        self._making = anyio.Lock()
        self._redirects_puts: bool | None = None
        self._scratch: dict[Key, None] = {}
        """The holders' directories in which partial writes came and went."""

    async def close(self) -> None:
        with anyio.move_on_after(5):
            await self._prune(list(self._scratch))
        await self._client.close()

    def holds(self, key: Key) -> bool:
        """Servers answer a longer part with all sorts of statuses, and some strip a last space."""
        return is_text(key) and all(len(part) <= 255 and part == part.strip() for part in key.split(b"/"))

    def _at(self, key: Key, folder: bool = False) -> httpx.URL:
        path = quote((self._root + b"/" + key).rstrip(b"/")) + "/" * folder
        return self._server.copy_with(raw_path=(path or "/").encode())

    async def _propfind(self, key: Key, depth: int) -> AsyncGenerator[Resource, None]:
        headers = {"Depth": str(depth), "Content-Type": "application/xml"}
        async with self._client.request(
            "PROPFIND", self._at(key, bool(depth)), headers, propfind.QUESTION
        ) as answer:
            if answer.status_code != 207:
                await self._client.drain(answer)
                if answer.status_code in (404, 410):
                    raise NotFound("there is no such file")
                raise failure(answer)
            with self._client.explained():
                async with aclosing(propfind.resources(answer.aiter_bytes())) as found:
                    async for resource in found:
                        yield resource

    async def _stat(self, key: Key) -> Info | None:
        try:
            found = [resource async for resource in self._propfind(key, 0)]
        except NotFound:
            return None
        if found and found[0].status == 404:
            return None
        if not found or found[0].info is None:
            raise StoreError("the server does not tell its size")
        return found[0].info

    @asynccontextmanager
    async def _open(self, key: Key, flush: bool = False) -> AsyncIterator[Opened]:
        """Only PROPFIND can say that a file is absent: a pool's 404 or a login page cannot."""
        if (info := await self._stat(key)) is None or info.kind != Kind.FILE:
            raise NotFound("there is no such file")

        async def chunks() -> Stream:
            async with self._client.request("GET", self._at(key)) as answer:
                if answer.status_code != 200:
                    raise failure(answer)
                with self._client.explained():
                    async for chunk in answer.aiter_raw(CHUNK):
                        yield chunk

        yield info, chunks()

    async def _make_folders(self, key: Key) -> None:
        """Make the collections on the way to `key`. Only a new store gets its root made."""
        folder, missing = key, []
        async with self._making:
            while folder:
                folder = folder.rpartition(b"/")[0]
                if (info := await self._stat(folder)) and info.kind != Kind.DIRECTORY:
                    raise BadName("a file is in the place of one of its directories")
                if info:
                    break
                if not folder and self.spec.id:
                    raise Unreachable("the store's directory is not on the server")
                missing.append(folder)
            for folder in reversed(missing):
                answer = await self._client.ask("MKCOL", self._at(folder, True))
                if answer.status_code not in _DONE and await self._stat(folder) is None:
                    raise failure(answer)

    async def _must_be_free(self, key: Key) -> None:
        """Not every server honours If-None-Match."""
        try:
            there = await self._stat(key)
        except StoreError:
            await self._make_folders(key)  # which says so, if a file is in the way
            raise
        if there:
            raise Taken("it exists")

    async def _save(self, key: Key, content: Content) -> None:
        await self._must_be_free(key)
        headers = {"If-None-Match": "*", "Content-Type": "application/octet-stream"}
        if (mtime := content.info.mtime_ns) is not None and mtime > 86400 * 10**9:
            headers["X-OC-Mtime"] = str(mtime // 10**9)  # Nextcloud and ownCloud; the standard has no way
        data = await content.read() if content.info.size <= LARGE else None
        try:
            if data is None:
                await self._make_folders(key)
                answer = await self._put_stream(key, content, headers)
            elif (answer := await self._client.ask("PUT", self._at(key), headers, data)).status_code in (
                403,
                404,
                409,
            ):
                await self._make_folders(key)
                answer = await self._client.ask("PUT", self._at(key), headers, data)
            if answer.status_code not in _DONE:
                raise failure(answer)
        except BaseException as error:
            if not isinstance(error, Taken):
                with anyio.move_on_after(5, shield=True), suppress(StoreError):
                    await self._delete(key, None)
            raise

    async def _put_stream(self, key: Key, content: Content, headers: dict[str, str]) -> httpx.Response:
        """A stream cannot be sent twice, so an empty PUT first finds out where it has to go."""
        to = self._at(key)
        if self._redirects_puts is not False:
            trial = await self._client.ask("PUT", to, headers, b"", follow=False)
            if onward := self._client.redirect(trial):
                self._redirects_puts, to = True, onward
            elif trial.status_code in _DONE:
                self._redirects_puts = False
                await self._delete(key, None)
            else:
                return trial

        sized = {**headers, "Content-Length": str(content.info.size)}
        async with aclosing(withheld(content)) as body:
            answer = await self._client.ask("PUT", to, sized, body, follow=False)
        if self._client.redirect(answer):
            self._redirects_puts = None
        return answer

    async def _delete(self, key: Key, expect: Info | None) -> None:
        if (info := await self._stat(key)) is None:
            return
        if info.kind != Kind.FILE:  # DELETE would take all that is in it
            raise StoreError("it is a directory")
        must_be_as(expect, info)
        if (answer := await self._client.ask("DELETE", self._at(key))).status_code not in (200, 204, 404):
            raise failure(answer)

    async def _rename(self, old: Key, new: Key) -> None:
        if (info := await self._stat(old)) is None:
            raise NotFound("there is no such file")
        if set(new) & set(b"?;#"):  # some servers decode a Destination before they parse it, and cut it there
            raise BadName(UNHELD)
        await self._must_be_free(new)
        headers = {"Destination": str(self._at(new)), "Overwrite": "F"}
        answer = await self._client.ask("MOVE", self._at(old), headers)
        if answer.status_code in (403, 404, 409, 500):  # the standard's word for a missing parent is 409
            await self._make_folders(new)
            answer = await self._client.ask("MOVE", self._at(old), headers)
        if answer.status_code not in _DONE:
            raise failure(answer)
        if (moved := await self._stat(new)) is None or moved.size != info.size:
            raise StoreError("the server said that it had moved it, but it is not at its new name")

    async def _prune(self, folders: Sequence[Key]) -> None:
        """Remove empty directories, only of partial writes: DELETE takes whatever has just been put in one."""
        with suppress(StoreError):
            for folder in folders:
                with suppress(NotFound):
                    async with aclosing(self._propfind(folder, 1)) as found:
                        empty = await anext(found, None) and not await anext(found, None)
                    if empty:
                        await self._client.ask("DELETE", self._at(folder, True))

    async def _tidy(self, keys: Sequence[Key], results: Sequence[StoreError | None]) -> None:
        gone = [
            key
            for key, error in zip(keys, results, strict=True)
            if not error and key.startswith(PARTIAL + b"/")
        ]
        parts = [key.split(b"/") for key in gone if self._has(key)]
        self._scratch |= dict.fromkeys(b"/".join(each[:3]) for each in parts if len(each) > 3)
        await self._prune(
            sorted({b"/".join(each[:n]) for each in parts for n in range(4, len(each))}, reverse=True)
        )

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        await self._tidy([old for old, _ in items], results := await super().rename_many(items))
        return results

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        await self._tidy([key for key, _ in items], results := await super().delete_many(items))
        return results

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        folders, page = [prefix], []
        while folders:
            folder = folders.pop()
            here = (self._root + b"/" + folder).rstrip(b"/")
            try:
                async with aclosing(self._propfind(folder, 1)) as found:
                    async for path, _, info in found:
                        if path == here:
                            continue
                        parent, _, name = path.rpartition(b"/")
                        key = (folder + b"/" + name).lstrip(b"/")
                        if parent != here or not is_key(name):
                            raise StoreError("the server lists it under another path than was asked for")
                        entry = (
                            self._entry(key, info) if info else Entry(key, Info(0), error="it has no size")
                        )
                        page.append(entry)
                        folders += [key] if entry.info.kind == Kind.DIRECTORY and not entry.error else []
                        if len(page) == _PAGE:
                            yield page
                            page = []
            except Unreachable:
                raise
            except NotFound:
                continue
            except StoreError as error:
                page.append(Entry(folder, Info(0, kind=Kind.DIRECTORY), error=str(error)))
        yield page

    async def enclosing_locations(self) -> Sequence[str]:
        return [f"{self._url.scheme}://{self._url.netloc}{path}" for path in above(self._url.path)]

    async def cautions(self) -> Sequence[str]:
        found = ["WebDAV has no flush, so a power cut on the server can lose copies that were just verified"]
        found.append(LINKS_UNSEEN)
        near = self._server.host == "localhost"
        with suppress(ValueError):
            near = ipaddress.ip_address(self._server.host).is_loopback
        if self._client.has_secret and self._server.scheme == "http" and not near:
            found.append("the credentials cross the network unencrypted; use webdav+https")
        return found
