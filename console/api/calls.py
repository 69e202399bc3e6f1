"""What every route shares: who calls, the limits of a request, and the shape of an answer."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

import anyio
from fastapi import Depends, Query, Request
from fastapi.responses import Response
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict, ValidationError

from archops.config.units import format_size, parse_time
from archops.console.cli import output
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Busy, Refused
from archops.core.history import commit
from archops.core.history.changes import Change
from archops.core.serving.access import Caller
from archops.storage.contract import Stream

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)

JSON_BYTES, JSON_DEPTH, JSON_VALUES = 1 << 20, 32, 200_000
HEAD_BYTES = 16 << 20
"""Of the list at the start of a batch."""
Limit = Annotated[int, Query(ge=1, le=1000)]
Number = Annotated[int | None, Query(ge=0, lt=2**31 - 1)]


class Rejected(Refused):
    """For the statuses that only HTTP has."""

    def __init__(self, status: int, code: str, message: str, **headers: str) -> None:
        super().__init__(message)
        self.status, self.code, self.headers = status, code, headers


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


@dataclass
class Site:
    """What one server's requests share."""

    engine: Engine
    changing: set[tuple[str, bytes]] = field(default_factory=set)
    committing: anyio.Semaphore = field(default_factory=lambda: anyio.Semaphore(4))


def answer(data: Any, status: int = 200, **headers: str) -> Response:
    return Response(json.dumps(output.plain(data)) + "\n", status, headers, "application/json")


def moment(text: str | None) -> float | None:
    try:
        return (
            None if text is None else parse_time(text[:11] + text[11:].replace(" ", "+"))
        )  # a `+` left bare
    except ValueError as error:
        raise Refused(f"{error}.") from None


def parsed(data: bytes | bytearray) -> Any:
    def deep(value: Any, left: int) -> bool:
        inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
        return inner is not None and (not left or any(deep(each, left - 1) for each in inner))

    if sum(map(data.count, b"{[,")) > JSON_VALUES:
        raise Rejected(413, "too_large", f"the body has more than {JSON_VALUES:,} values.")
    try:
        if not deep(value := json.loads(data), JSON_DEPTH):
            json.dumps(value, allow_nan=False, ensure_ascii=False).encode()
            return value
    except ValueError as error:
        raise Refused(f"the body is not valid JSON: {str(error)[:200]}.") from None
    except RecursionError:
        pass
    raise Refused(f"the body is nested more than {JSON_DEPTH} deep.")


def complaint(errors: Iterable[Any]) -> str:
    first = next(iter(errors))
    return f"{'.'.join(map(str, first['loc'])) or 'the body'}: {first['msg']}."


def shaped(shape: type[M], value: Any) -> M:
    try:
        return shape.model_validate(value)
    except ValidationError as error:
        raise Refused(complaint(error.errors())) from None


class Body:
    """A request's bytes, read no faster than they are used."""

    def __init__(self, request: Request, timeout: float) -> None:
        self._chunks, self._timeout, self._held = request.stream(), timeout, b""
        self.declared = int(request.headers.get("content-length") or 0)

    async def _next(self) -> bytes:
        if chunk := self._held:
            self._held = b""
            return chunk
        with anyio.move_on_after(self._timeout):
            return await anext(self._chunks, b"")
        raise Rejected(408, "timeout", f"nothing came for {self._timeout:g} s. Nothing was changed.")

    def must_fit(self, size: int, most: int | None) -> None:
        if most is not None and size > most:
            raise Rejected(413, "too_large", f"that is larger than the limit of {format_size(most)}.")

    async def rest(self, most: int | None) -> Stream:
        self.must_fit(self.declared, most)
        size = 0
        while chunk := await self._next():
            self.must_fit(size := size + len(chunk), most)
            yield chunk

    async def whole(self, most: int = JSON_BYTES) -> bytes:
        return b"".join([chunk async for chunk in self.rest(most)])

    async def line(self) -> bytearray:
        found = bytearray()
        while chunk := await self._next():
            start, ended, self._held = chunk.partition(b"\n")
            found += start
            self.must_fit(len(found), HEAD_BYTES)
            if ended:
                break
        return found

    async def exactly(self, size: int) -> Stream:
        while size:
            if not (chunk := await self._next()):
                raise Refused(
                    "the body ends before the sizes in its first line are reached. Nothing was changed."
                )
            chunk, self._held = chunk[:size], chunk[size:]
            size -= len(chunk)
            yield chunk

    async def must_end(self) -> None:
        if await self._next():
            raise Refused("the body is longer than the sizes in its first line. Nothing was changed.")


class _Call:
    def __init__(self, request: Request, _: Annotated[object, Depends(HTTPBearer(auto_error=False))]) -> None:
        self.request, self.headers = request, request.headers
        self._site: Site = request.app.state.site
        self.engine: Engine = self._site.engine
        self.caller: Caller = request.scope["caller"]
        self.settings = self.engine.config.archive.server
        self.body = Body(request, self.settings.timeout)

    async def read(self, work: Callable[[Tx], T]) -> T:
        return await self.engine.read(work)

    async def write(self, work: Callable[[Tx], T]) -> T:
        return await self.engine.write(work, self.caller.name)

    async def json(self, shape: type[M], most: int = JSON_BYTES) -> M:
        return shaped(shape, parsed(await self.body.whole(most) or b"{}"))

    @contextmanager
    def alone_with(self, collection: str, paths: Iterable[bytes]) -> Iterator[None]:
        """From the first byte of a change to its answer."""
        if (names := {(collection, path) for path in paths}) & self._site.changing:
            raise Busy("another change to that file is under way. Nothing was changed.")
        self._site.changing |= names
        try:
            yield
        finally:
            self._site.changing -= names

    async def apply(
        self, collection: str, changes: list[Change], message: str | None = None
    ) -> commit.Applied:
        """Small batches take turns, since each ends with a write to the same manifests."""
        small = sum(change.source.info.size for change in changes if change.source) < 64 << 20
        async with self._site.committing if small else anyio.Semaphore(1):
            return await commit.apply(self.engine, self.caller.name, collection, changes, message)


Call = Annotated[_Call, Depends(_Call)]
