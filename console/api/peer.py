"""`/peer`: the store contract, for another archops. Keys are percent-encoded."""

import json
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Annotated, Any, Generic, TypeVar
from urllib.parse import quote, unquote_to_bytes

import anyio
from fastapi import APIRouter
from fastapi.responses import Response
from pydantic import BaseModel, Field
from starlette.types import Receive, Scope, Send

from archops.console.api.calls import HEAD_BYTES, Call, answer, parsed, shaped
from archops.console.api.content import Download
from archops.core.errors import Absent, ArchopsError, Refused
from archops.core.history.changes import Change, check_batch, check_path
from archops.core.serving import hosting
from archops.core.serving.hosting import Host
from archops.core.serving.reading import Reader
from archops.core.serving.spool import spool
from archops.core.tasks import task_group
from archops.storage.contract import Content, Info, Reading
from archops.storage.errors import StoreError
from archops.storage.peer import ERRORS, MOST

T = TypeVar("T")

router = APIRouter(prefix="/peer", tags=["peers"])
_BEAT = 10
Size = Annotated[int, Field(ge=0, lt=2**60)]
Mtime = Annotated[int, Field(gt=-(2**63), lt=2**63)] | None
Algorithm = Annotated[
    str, Field(pattern="^(md5|sha1|sha224|sha256|sha384|sha512|blake2b|blake2s)(@([0-9a-f]{2}){8,64})?$")
]


class Items(BaseModel, Generic[T]):
    items: list[T] = Field(max_length=MOST, fail_fast=True)


def _key(text: str) -> bytes:
    return check_path(unquote_to_bytes(text))


def _told(result: Any) -> Any:
    if isinstance(result, StoreError):
        code = next((code for code, kind in ERRORS.items() if isinstance(result, kind)), "failed")
        return {"error": {"code": code, "message": str(result)}}
    if isinstance(result, Reading):
        return {"digest": result.digest.hex(), **_told(result.info)}
    return {"size": result.size, "mtime_ns": result.mtime_ns} if isinstance(result, Info) else result


class Results(Response):
    """Work on a large file outlasts any time-out, so line ends go out until its answer does."""

    def __init__(self, work: Callable[[], Awaitable[Sequence[Any]]]) -> None:
        super().__init__()
        self._work, self._begun = work, False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def say(data: bytes, more: bool) -> None:
            if not self._begun:
                self._begun = True
                await send(
                    {
                        "type": "http.response.start",
                        "status": 200,
                        "headers": [(b"content-type", b"application/json")],
                    }
                )
            await send({"type": "http.response.body", "body": data, "more_body": more})

        async def beat() -> None:
            while True:
                await anyio.sleep(_BEAT)
                await say(b"\n", True)

        async with task_group() as group:
            group.start_soon(beat)
            try:
                data: dict[str, Any] = {"results": list(map(_told, await self._work()))}
            except ArchopsError as error:
                data = {"error": {"code": error.code, "message": str(error)}}
            group.cancel_scope.cancel()
        await say(json.dumps(data).encode(), False)


@router.get("/")
async def describe(call: Call) -> Response:
    """The archive's id, and the room that it has."""
    return answer(
        {
            "archive": call.engine.config.archive.id,
            "space": await call.read(Host(call.engine, call.caller).space),
        }
    )


@router.post("/exists")
async def exists(call: Call) -> Response:
    keys = [_key(key) for (key,) in (await call.json(Items[tuple[str]], HEAD_BYTES)).items]
    found = await Host(call.engine, call.caller).files(keys)
    return answer({"results": [file and _told(hosting.info(file)) for file in found]})


@router.post("/list")
async def entries(call: Call) -> Response:
    if len(items := (await call.json(Items[tuple[str, str]])).items) != 1:
        raise Refused("name one prefix, and the key after which to go on.")
    prefix, after = map(unquote_to_bytes, items[0])
    page = await Host(call.engine, call.caller).page(prefix, after, MOST)
    return answer({"results": [{"key": quote(file.path), **_told(hosting.info(file))} for file in page]})


@router.get("/content")
async def get(call: Call, key: str) -> Response:
    if (file := (await Host(call.engine, call.caller).files([_key(key)]))[0]) is None:
        raise Absent("there is no such file.")
    content = await (await Reader.of(call.engine, call.caller.name, file)).open()
    return Download(
        content, 200, {"Content-Type": "application/octet-stream", "Content-Disposition": "attachment"}
    )


@router.post("/checksum")
async def checksum(call: Call) -> Response:
    """Read each copy now. After `ALGORITHM@NONCE`, the SHA-256 of the nonce and the bytes follows the digest."""
    host, items = (
        Host(call.engine, call.caller),
        (await call.json(Items[tuple[str, Algorithm]], HEAD_BYTES)).items,
    )
    files, asked = (
        await host.files([_key(key) for key, _ in items]),
        [text.partition("@") for _, text in items],
    )

    async def work() -> list[Any]:
        return [
            await host.checksum(file, a[0], bytes.fromhex(a[2])) for file, a in zip(files, asked, strict=True)
        ]

    return Results(work)


@router.post("/save")
async def save(call: Call) -> Response:
    """One line of JSON with each key, size and mtime; then their bytes."""
    host, items = (
        Host(call.engine, call.caller),
        shaped(Items[tuple[str, Size, Mtime]], parsed(await call.body.line())).items,
    )
    check_batch(keys := [_key(key) for key, *_ in items])
    call.body.must_fit(max(size for _, size, _ in items), call.settings.largest_upload)
    await host.prepare()

    async def work() -> hosting.Outcomes:
        async with spool(call.engine, host.collection, sum(size for _, size, _ in items)) as waiting:
            changes = [
                Change(
                    key,
                    await waiting.take(Content(Info(size), partial(call.body.exactly, size))),
                    mtime_ns=mtime,
                )
                for key, (_, size, mtime) in zip(keys, items, strict=True)
            ]
            await call.body.must_end()
            return await host.save(changes)

    return Results(work)


@router.post("/delete")
async def delete(call: Call) -> Response:
    items = (await call.json(Items[tuple[str, tuple[Size, Mtime] | None]], HEAD_BYTES)).items
    wanted = [(_key(key), seen and Info(*seen)) for key, seen in items]
    return Results(partial(Host(call.engine, call.caller, call.request.is_disconnected).delete, wanted))


@router.post("/rename")
async def rename(call: Call) -> Response:
    pairs = [
        (_key(old), _key(new)) for old, new in (await call.json(Items[tuple[str, str]], HEAD_BYTES)).items
    ]
    check_batch([key for pair in pairs for key in pair])
    return Results(partial(Host(call.engine, call.caller, call.request.is_disconnected).rename, pairs))
