"""A file's bytes over HTTP: validators, ranges, verified downloads, and single uploads."""

import base64
import hashlib
import logging
import re
from collections.abc import Mapping
from contextlib import aclosing, suppress
from dataclasses import replace
from email.utils import formatdate, parsedate_to_datetime
from functools import partial
from urllib.parse import quote

from fastapi.responses import Response
from starlette.types import Receive, Scope, Send

from archops.console.api.calls import Call, Rejected, answer
from archops.core import digests
from archops.core.errors import ArchopsError, Refused, Stale
from archops.core.history.changes import Change
from archops.core.history.snapshots import FileVersion
from archops.core.serving.reading import WHOLE, Reader
from archops.core.serving.spool import spool
from archops.core.tasks import task_group
from archops.storage.contract import Content, Info

log = logging.getLogger("archops.server")


class Download(Response):
    """A block that no copy has ends the connection short of its Content-Length."""

    def __init__(self, content: Content, status: int, headers: Mapping[str, str]) -> None:
        super().__init__(None, status, {**headers, "Content-Length": str(content.info.size)})
        self._content = content

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def stop_with_the_client() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            group.cancel_scope.cancel()

        async with aclosing(self._content.stream()) as blocks, task_group() as group:
            group.start_soon(stop_with_the_client)
            await send(
                {"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers}
            )
            try:
                async for block in blocks:
                    await send({"type": "http.response.body", "body": block, "more_body": True})
                await send({"type": "http.response.body"})
            except ArchopsError as error:
                log.error("a download was broken off: %s", error)
            group.cancel_scope.cancel()


def _validators(file: FileVersion, known: Mapping[str, bytes]) -> dict[str, str]:
    tag = known["md5"].hex() if "md5" in known else file.digest
    return {"ETag": f'"{tag}"', "Last-Modified": formatdate(file.created_at, usegmt=True)}


def _names(header: str, reader: Reader, *, weak: bool = False) -> bool:
    """Any digest of the version will do, since its ETag becomes the MD5 once that is known."""
    tags = {tag.strip().removeprefix("W/" * weak).strip('"') for tag in header.split(",")}
    return bool(tags & {"*", *(digest.hex() for digest in reader.digests.values())})


def _changed_since(header: str | None, file: FileVersion) -> bool | None:
    with suppress(ValueError, TypeError, OverflowError):
        return int(file.created_at) > parsedate_to_datetime(header or "").timestamp()
    return None


def must_match(call: Call, reader: Reader | None, file: FileVersion | None) -> None:
    """Raise 412 unless the request's preconditions hold."""
    match, none = call.headers.get("if-match"), call.headers.get("if-none-match")
    stale = match is not None and not (reader and _names(match, reader))
    stale |= bool(match is None and file and _changed_since(call.headers.get("if-unmodified-since"), file))
    if stale or (
        call.request.method not in ("GET", "HEAD") and none and reader and _names(none, reader, weak=True)
    ):
        raise Rejected(412, "stale", "the file is not as the request expects. Nothing was changed.")


def _range(call: Call, reader: Reader, headers: Mapping[str, str]) -> tuple[int, int] | None:
    """One range is served. For several, or a garbled one, the answer is the whole."""
    size, condition = reader.version.size, call.headers.get("if-range")
    asked = re.fullmatch(
        r"bytes=(\d{0,20})-(\d{0,20})", call.headers.get("range", "").strip(), re.ASCII | re.I
    )
    if not asked or not any(asked.groups()) or condition not in (None, *headers.values()):
        return None
    first, last = (int(each) if each else None for each in asked.groups())
    if first is not None and last is not None and last < first:
        return None
    start = max(size - (last or 0), 0) if first is None else first
    if start >= size:
        raise Rejected(416, "range", f"the file has {size:,} bytes.", **{"Content-Range": f"bytes */{size}"})
    return start, size if first is None or last is None else min(last + 1, size)


async def _learn_md5(call: Call, reader: Reader) -> None:
    """A small file that came another way gets its MD5 from this first verified read."""
    if "md5" not in reader.digests and reader.version.size <= WHOLE and not call.engine.read_only:
        reader.digests["md5"] = hashlib.md5(await (await reader.open()).read()).digest()
        await call.write(
            lambda tx: digests.add(tx, {reader.version.id: {"md5": reader.digests["md5"]}}, supplied=False)
        )


async def download(call: Call, file: FileVersion) -> Response:
    reader, head = await Reader.of(call.engine, call.caller.name, file), call.request.method == "HEAD"
    with suppress(*[ArchopsError] * head):
        await _learn_md5(call, reader)
    must_match(call, reader, file)
    validators, none = _validators(file, reader.digests), call.headers.get("if-none-match")
    if (
        _names(none, reader, weak=True)
        if none
        else _changed_since(call.headers.get("if-modified-since"), file) is False
    ):
        return Response(None, 304, validators)
    headers = {
        **validators, "Accept-Ranges": "bytes", "Content-Type": file.media_type or "application/octet-stream",
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(file.path.rpartition(b'/')[2], safe='')}",
    }  # fmt: skip
    if head:
        return Response(None, 200, {**headers, "Content-Length": str(file.size)})
    if part := _range(call, reader, validators):
        headers["Content-Range"] = f"bytes {part[0]}-{part[1] - 1}/{file.size}"
    return Download(await reader.open(*part or ()), 206 if part else 200, headers)


def media_type(given: str | None) -> str | None:
    if given and not (
        len(given) <= 255 and re.fullmatch(r"[\w!#$&^.+-]+/[\w!#$&^.+-]+( *;[ -~]*)?", given, re.ASCII)
    ):
        raise Refused("the content type must be like text/plain, in 255 characters of ASCII at most.")
    return given or None


async def change(call: Call, collection: str, wanted: Change, now: FileVersion | None) -> Response:
    """Store the request's body as the next version after `now`; or, for DELETE, delete that."""
    with call.alone_with(collection, [wanted.path]):
        must_match(call, await Reader.of(call.engine, call.caller.name, now) if now else None, now)
        wanted = replace(wanted, base=now.version if now else 0)
        try:
            if call.request.method == "DELETE":
                await call.apply(collection, [wanted])
                return Response(status_code=204)
            return await _upload(call, collection, wanted)
        except Stale as error:
            raise Rejected(412 if "if-match" in call.headers else 409, error.code, str(error)) from None


async def _upload(call: Call, collection: str, wanted: Change) -> Response:
    kind, claimed = media_type(call.headers.get("content-type")), call.headers.get("content-md5")
    if "content-range" in call.headers or call.headers.get("content-encoding", "identity") != "identity":
        raise Refused("a file is sent whole and as it is, with no Content-Range or Content-Encoding.")
    call.body.must_fit(call.body.declared, most := call.settings.largest_upload)
    async with spool(call.engine, collection, call.body.declared) as waiting:
        source = await waiting.take(Content(Info(0), partial(call.body.rest, most)))
        if claimed not in (
            None,
            base64.b64encode(source.digests["md5"]).decode(),
            source.digests["md5"].hex(),
        ):
            raise Refused("the bytes that came do not match Content-MD5. Nothing was changed.")
        wanted = replace(
            wanted, source=source, media_type=kind, mtime_ns=int(call.engine.clock.now()) * 10**9
        )
        (file,) = (await call.apply(collection, [wanted])).files
    location = f"{str(call.request.base_url).rstrip('/')}/storage/{file.id}"
    return answer(file, 201, Location=location, **_validators(file, source.digests))
