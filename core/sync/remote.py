"""A server as the archive's end of a sync."""

import json
import os
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode

import httpx

from archops.core.errors import Absent, ArchopsError, Busy, Clash, Refused, Stale
from archops.core.history.changes import Change, check_path
from archops.core.recovery.segment import get_name, put_name
from archops.core.serving.reading import Damaged
from archops.core.sync.ends import PAGE, there_of
from archops.core.sync.table import Base, There
from archops.storage import httpclient, options
from archops.storage.contract import Content, Info, Spec, Stream
from archops.storage.errors import StoreError, Unreachable
from archops.storage.httpclient import Client
from archops.storage.local.syscalls import LARGE
from archops.storage.names import printable

_REFUSALS = {each.code: each for each in (Absent, Stale, Busy, Damaged)}


class Remote:
    algorithm = "sha256"
    largest: int | None = None

    def __init__(self, client: Client, root: httpx.URL, collection: str) -> None:
        self._client, self._root, self.collection, self.archive = client, root, collection, ""
        self._here = f"collections/{quote(collection, safe='', errors='surrogateescape')}"

    async def greet(self) -> None:
        told = await self._json("control/caller")
        self.archive, self.largest = str(told["archive"]), told["largest_upload"]

    @asynccontextmanager
    async def _request(
        self, route: str, body: AsyncIterator[bytes] | None = None
    ) -> AsyncIterator[httpx.Response]:
        try:
            async with self._client.request(
                "POST" if body else "GET", self._root.join(route), body=body, follow=False
            ) as r:
                with self._client.explained():
                    if r.status_code not in (200, 201):
                        raise _refusal(r.status_code, await r.aread())
                    yield r
        except Unreachable as error:
            raise ArchopsError(
                f"the server at {self._root} cannot be used: {error}. Nothing is lost."
            ) from None

    async def _json(self, route: str, body: AsyncIterator[bytes] | None = None) -> Any:
        async with self._request(route, body) as response:
            try:
                return json.loads(await response.aread())
            except ValueError:
                raise Refused(f"{self._root} does not answer as an archops server.") from None

    async def listing(self) -> dict[bytes, There]:
        found, query = dict[bytes, There](), {"deleted": "true", "limit": PAGE}
        while True:
            try:
                page = await self._json(f"{self._here}/files?{urlencode(query)}")
            except Absent:
                return {}
            found |= _by_path(page["files"])
            if not page["next"]:
                return found
            query["after"] = page["next"]

    async def _stream(self, route: str) -> Stream:
        async with self._request(route) as response:
            async for chunk in response.aiter_raw(2 * LARGE):
                yield chunk

    async def read(self, path: bytes, there: There) -> Content:
        route = f"{self._here}/files/{quote(path)}?version={there.version}"
        content = Content(Info(there.size), partial(self._stream, route))
        return content if there.size > LARGE else Content.of(await content.read())

    async def keeps(self, path: bytes, base: Base) -> bool:
        route = f"{self._here}/versions/{quote(path)}"
        with suppress(Absent):
            for there in map(there_of, (await self._json(route))["versions"]):
                with suppress(Damaged):
                    if there[2:4] == base[:2] and await self._json(f"{route}?verify={there.version}"):
                        return True
        return False

    async def apply(self, changes: Sequence[Change], message: str) -> dict[bytes, There]:
        async def body() -> AsyncIterator[bytes]:
            yield json.dumps({"message": message, "changes": list(map(_announced, changes))}).encode() + b"\n"
            for change in changes:
                if source := change.source:
                    content = await source.store.get(source.key)
                    if content.info.size != source.info.size:
                        raise StoreError("it changed")
                    async with aclosing(content.stream()) as chunks:
                        async for chunk in chunks:
                            yield chunk

        try:
            return _by_path((await self._json(f"{self._here}/changes", body()))["files"])
        except StoreError:
            raise Stale("a file changed while it was sent.") from None


def _path(told: dict[str, Any]) -> bytes:
    return check_path(get_name(told | {"path": None} if "path_base64" in told else told, "path") or b"")


def _by_path(files: Sequence[dict[str, Any]]) -> dict[bytes, There]:
    return {_path(file): there_of(file) for file in files}


def _announced(change: Change) -> dict[str, Any]:
    told: dict[str, Any] = {"base": change.base, "delete": True}
    if source := change.source:
        facts = {"mtime_ns": change.mtime_ns, "mode": change.mode, "sha256": source.digests["sha256"].hex()}
        told = {"base": change.base, "size": source.info.size, **facts}
    put_name(told, "path", change.path)
    return told


def _refusal(status: int, body: bytes) -> ArchopsError:
    try:
        code, message = (str(json.loads(body)["error"][key]) for key in ("code", "message"))
    except (ValueError, KeyError, TypeError):
        return Refused(f"the server answered {status}, and not as an archops server does.")
    if code == Clash.code:
        return Clash(printable(message[:500]), _path(json.loads(body)))
    kind = _REFUSALS.get(code, Refused if 400 <= status < 500 else ArchopsError)
    return kind(f"the server says: {printable(message[:500])}")


@asynccontextmanager
async def remote(url: str, collection: str, ca_file: str | None) -> AsyncIterator[Remote]:
    """The token is $ARCHOPS_TOKEN."""
    if not os.environ.get("ARCHOPS_TOKEN"):
        raise Refused("put your token in $ARCHOPS_TOKEN. An admin makes one with: archops token create NAME")
    settings = {"token_env": "ARCHOPS_TOKEN", **({"ca_file": os.path.abspath(ca_file)} if ca_file else {})}
    try:
        if options.url("--remote", url := url.removeprefix("archops+"), "https://host:port").scheme not in (
            "http",
            "https",
        ):
            raise StoreError("--remote must look like https://host:port")
        root = httpx.URL(url.rstrip("/") + "/")
        client = httpclient.Client(
            root, None, options.Options(Spec("", url, options=settings), "", [*settings]), 3600
        )
    except (StoreError, httpx.InvalidURL) as error:
        raise Refused(f"{error}.") from None
    try:
        await (end := Remote(client, root, collection)).greet()
        yield end
    finally:
        await client.close()
