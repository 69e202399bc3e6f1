"""Another archops server as a store. It keeps our copies in a collection of its own; docs/peers.md has the routes."""

import json
import math
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager
from functools import partial
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import httpx

from archops.storage import errors, httpclient, options
from archops.storage.contract import Ability, Content, Entry, Info, Key, Meter, Reading, Space, Spec, Stream
from archops.storage.errors import BadName, NotFound, StoreError, Unreachable
from archops.storage.layout import MARKER, Marker
from archops.storage.local.syscalls import LARGE
from archops.storage.options import Options, scrubbed
from archops.storage.remote import UNHELD, PickyStore, screened, side_by_side, whole, withheld

MOST = 1000
"""Items in one request."""
ERRORS: dict[str, type[StoreError]] = {
    "unreachable": Unreachable, "not_found": NotFound, "unreadable": errors.Unreadable, "taken": errors.Taken,
    "recalling": errors.NeedsRecall, "changed": errors.Changed, "bad_name": BadName, "no_room": errors.Full,
    "locked": errors.Locked,
}  # fmt: skip
_GARBLED = Unreachable("its answer is not that of an archops server")


def _error(told: Mapping[str, Any]) -> StoreError:
    return ERRORS.get(told["code"], StoreError)(
        f"the peer says: {scrubbed(str(told['message'])).rstrip('.')}"
    )


def _info(told: Mapping[str, Any]) -> Info:
    return Info(int(told["size"]), None if told["mtime_ns"] is None else int(told["mtime_ns"]))


class PeerStore(PickyStore):
    abilities = frozenset({Ability.LIST, Ability.RENAME, Ability.CHALLENGE})
    atomic_up_to = math.inf

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        given = Options(spec, "a peer", ("token_env", "token_file", "ca_file", "cert_file", "key_file"))
        parts = options.url("its location", spec.location, "archops+https://host:port")
        if parts.scheme not in ("archops+https", "archops+http"):
            raise StoreError("its location must look like archops+https://host:port")
        if not given.names_secret("token"):
            raise StoreError(
                "a peer needs its token: name the variable with token_env, or the file with token_file"
            )
        self._root = httpx.URL(spec.location.removeprefix("archops+").rstrip("/") + "/peer/")
        self._client = httpclient.Client(self._root, None, given, spec.timeout)

    def holds(self, key: Key) -> bool:
        return len(key) <= 4000

    async def close(self) -> None:
        await self._client.close()

    async def _json(self, method: str, route: str, body: bytes | AsyncIterator[bytes] | None = None) -> Any:
        async with self._client.request(method, self._root.join(route), body=body, follow=False) as response:
            if response.status_code != 200:
                raise Unreachable(str(httpclient.failure(response)))
            data = bytearray()
            with self._client.explained(removes=route in ("delete", "rename")):
                async for chunk in response.aiter_raw():
                    data += chunk.lstrip(b"\n")
                    if len(data) > 64 << 20:
                        raise _GARBLED
        try:
            if "error" in (answer := json.loads(data)):
                raise _error(answer["error"])
        except (ValueError, KeyError, TypeError, RecursionError):
            raise _GARBLED from None
        return answer

    async def _results(
        self, route: str, body: bytes | AsyncIterator[bytes], count: int, read: Any = None
    ) -> list[Any]:
        answer = await self._json("POST", route, body)
        try:
            found = [r and (_error(r["error"]) if "error" in r else read(r)) for r in answer["results"]]
            if len(found) != count or not all(each is None or each for each in found):
                raise ValueError
        except (ValueError, KeyError, TypeError):
            raise _GARBLED from None
        return found

    async def _ask(
        self, route: str, items: Sequence[Sequence[Any]], unheld: StoreError | None, read: Any = None
    ) -> list[Any]:
        """Each item starts with its key. `unheld` is the answer for a name that the peer cannot have."""

        async def held(some: Sequence[Sequence[Any]]) -> list[Any]:
            found = []
            for start in range(0, len(some), MOST):
                part = [
                    [quote(x) if isinstance(x, bytes) else x for x in item]
                    for item in some[start : start + MOST]
                ]
                found += await self._results(route, json.dumps({"items": part}).encode(), len(part), read)
            return found

        odd = BadName(UNHELD)
        objections = [
            None if all(self._has(x) for x in item if isinstance(x, bytes)) else odd for item in items
        ]
        return [unheld if each is odd else each for each in await screened(items, objections, held)]

    async def probe(self) -> Space | None:
        try:
            await super().probe()
            room = (await self._json("GET", ""))["space"]
            return Space(int(room["total"]), int(room["free"])) if room else None
        except (StoreError, KeyError, TypeError, ValueError) as error:
            raise Unreachable(str(error if isinstance(error, StoreError) else _GARBLED)) from None

    async def exists_many(self, keys: Sequence[Key]) -> Sequence[Info | StoreError | None]:
        return await self._ask("exists", [[key] for key in keys], None, _info)

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        def read(told: Mapping[str, Any]) -> Reading:
            return Reading(bytes.fromhex(told["digest"]), _info(told))

        found = [each or _GARBLED for each in await self._ask("checksum", items, NotFound(UNHELD), read)]
        if meter:
            await meter(sum(each.info.size for each in found if isinstance(each, Reading)))
        return found

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        return await self._ask("delete", [[key, info and info[:2]] for key, info in items], None)

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        return await self._ask("rename", items, BadName(UNHELD))

    @asynccontextmanager
    async def _download(self, key: Key, size: int) -> AsyncIterator[Stream]:
        async def chunks() -> Stream:
            with self._client.explained():
                async for chunk in response.aiter_raw(2 * LARGE):
                    yield chunk

        to = self._root.join(f"content?key={quote(quote(key), safe='')}")
        async with self._client.request("GET", to, follow=False) as response:
            if response.status_code == 202:
                raise errors.NeedsRecall("the peer is recalling it")
            if response.status_code != 200:
                failure = httpclient.failure(response)
                failure.transient = False  # the peer has tried all its copies
                raise failure
            async with aclosing(whole(Info(size), chunks())) as stream:
                yield stream

    async def _stream(self, key: Key, size: int) -> Stream:
        async with self._download(key, size) as chunks:
            async for chunk in chunks:
                yield chunk

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        async def one(pair: tuple[Key, Info | StoreError | None]) -> Content:
            key, info = pair
            if not isinstance(info, Info):
                raise info or NotFound("there is no such file")
            content = Content(info, partial(self._stream, key, info.size))
            return content if info.size > LARGE else Content(info, await content.read())

        return await side_by_side(one, list(zip(keys, await self.exists_many(keys), strict=True)), 4)

    async def _upload(self, items: Sequence[tuple[Key, Content]]) -> list[StoreError | None]:
        async def body() -> AsyncIterator[bytes]:
            yield (
                json.dumps({"items": [[quote(key), *content.info[:2]] for key, content in items]}).encode()
                + b"\n"
            )
            for _, content in items:
                async with aclosing(withheld(content)) as chunks:
                    async for chunk in chunks:
                        yield chunk

        for key, content in items:
            if (
                key == MARKER
                and Marker.decode(await content.read()).archive == (await self._json("GET", ""))["archive"]
            ):
                raise StoreError("that is this archive's own server, and a copy is never its own backup")
        return await self._results("save", body(), len(items))

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        """Small files share a request. Each large one has its own, so that its source's failure spoils no other."""
        held = [n for n, (key, _) in enumerate(items) if self._has(key)]
        small = [n for n in held if isinstance(items[n][1].data, bytes)]
        parts = [small[at : at + MOST] for at in range(0, len(small), MOST)] + [
            [n] for n in sorted({*held} - {*small})
        ]
        found: dict[int, StoreError | None] = {}
        answers = await side_by_side(lambda part: self._upload([items[n] for n in part]), parts, 1)
        for part, answer in zip(parts, answers, strict=True):
            found.update(
                zip(part, [answer] * len(part) if isinstance(answer, StoreError) else answer, strict=True)
            )
        return [found.get(n, BadName(UNHELD)) for n in range(len(items))]

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        after = b""
        while True:
            answer = await self._json(
                "POST", "list", json.dumps({"items": [[quote(prefix), quote(after)]]}).encode()
            )
            try:
                page = [self._entry(unquote_to_bytes(each["key"]), _info(each)) for each in answer["results"]]
            except (ValueError, KeyError, TypeError, AttributeError):
                raise _GARBLED from None
            if not page or page[-1].key <= after:
                return
            yield page
            after = page[-1].key
