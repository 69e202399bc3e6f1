"""Multipart uploads and copies, and the clean-up of those that a dead process left."""

import base64
import hashlib
import io
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import IO, Any

import anyio

from archops.storage.contract import Content
from archops.storage.errors import StoreError
from archops.storage.s3.client import Bucket

PART = 8 << 20
"""Larger files go in parts. S3 asks for 5 MiB at least."""
COPY_PART = 512 << 20
_MOST_PARTS = 10_000
_IN_FLIGHT = 3
_IN_MEMORY = 16 << 20
"""Larger parts, of files over 160 GB, wait in the temporary directory."""
_WAITS = (0.5, 2, 8)
_ABANDONED = timedelta(days=1)


def part_size(size: int, least: int) -> int:
    return max(least, -(-size // _MOST_PARTS))


def content_md5(body: IO[bytes]) -> str:
    body.seek(0)
    digest = hashlib.file_digest(body, lambda: hashlib.md5(usedforsecurity=False))  # type: ignore[call-overload]
    body.seek(0)
    return base64.b64encode(digest.digest()).decode()


async def _persistently(request: Callable[[], Awaitable[Any]]) -> Any:
    """A part can be sent again, which the stream that it came from cannot."""
    for wait in _WAITS:
        try:
            return await request()
        except StoreError as error:
            if not error.transient:
                raise
        await anyio.sleep(wait)
    return await request()


async def _abort(bucket: Bucket, name: str, upload_id: str) -> None:
    with suppress(StoreError):
        await bucket.call("abort_multipart_upload", Key=name, UploadId=upload_id)


async def _unfinished(bucket: Bucket, prefix: str) -> list[Any]:
    found: list[Any] = []
    page: dict[str, str] = {}
    with suppress(StoreError):  # the permission to list them is one of its own
        while True:
            answer = await bucket.call("list_multipart_uploads", Prefix=prefix, **page)
            found += answer.get("Uploads", ())
            before, page = page, {name: answer.get(f"Next{name}") for name in ("KeyMarker", "UploadIdMarker")}
            if not answer.get("IsTruncated") or page == before:
                break
    return found


async def sweep(bucket: Bucket, prefix: str) -> None:
    """Abort the uploads that have had no new part for a day. Their parts are billed, and in no listing."""
    long_ago = datetime.now(UTC) - _ABANDONED
    for upload in await _unfinished(bucket, prefix):
        if upload.get("Initiated", long_ago) > long_ago:
            continue
        at = {"Key": upload["Key"], "UploadId": upload["UploadId"]}
        with suppress(StoreError):
            times, page = [upload["Initiated"]] if "Initiated" in upload else [], dict[str, int]()
            for _ in range(_MOST_PARTS // 1000):
                answer = await bucket.call("list_parts", **at, **page)
                times += [part["LastModified"] for part in answer.get("Parts", ())]
                if not answer.get("IsTruncated"):
                    break
                page = {"PartNumberMarker": answer["NextPartNumberMarker"]}
            if times and max(times) < long_ago:
                await _abort(bucket, upload["Key"], upload["UploadId"])


@asynccontextmanager
async def _multipart(
    bucket: Bucket, name: str, settings: dict[str, Any]
) -> AsyncIterator[tuple[dict[str, str], dict[int, str]]]:
    """Gives the upload's address, and a place for its parts' ETags. The object appears whole or not at all."""
    for upload in await _unfinished(bucket, name):
        if upload["Key"] == name:  # a job holds the name that it writes, so this one's process is gone
            await _abort(bucket, name, upload["UploadId"])
    begun = await _persistently(partial(bucket.call, "create_multipart_upload", Key=name, **settings))
    at, tags = {"Key": name, "UploadId": begun["UploadId"]}, dict[int, str]()
    try:
        yield at, tags
        parts = [{"PartNumber": number, "ETag": tags[number]} for number in sorted(tags)]
        await bucket.call(
            "complete_multipart_upload", **at, MultipartUpload={"Parts": parts}, IfNoneMatch="*"
        )
    except BaseException:
        with anyio.move_on_after(10, shield=True):
            await _abort(bucket, name, at["UploadId"])
        raise


async def _parts(content: Content, size: int) -> Any:
    def empty() -> IO[bytes]:
        return io.BytesIO() if size <= _IN_MEMORY else tempfile.TemporaryFile()

    try:
        part = empty()
        async with aclosing(content.stream()) as chunks:
            async for chunk in chunks:
                rest = memoryview(chunk)
                while rest:
                    if part.tell() == size:
                        yield part
                        part = empty()
                    rest = rest[part.write(rest[: size - part.tell()]) :]
    except OSError as error:
        raise StoreError(f"a part cannot be kept in {tempfile.gettempdir()}: {error.strerror}") from None
    yield part


async def upload(bucket: Bucket, name: str, content: Content, settings: dict[str, Any]) -> None:
    slots, failures = anyio.Semaphore(_IN_FLIGHT), list[StoreError]()

    def put(number: int, body: IO[bytes]) -> Any:
        return bucket.blocking(
            "upload_part", **at, PartNumber=number, ContentMD5=content_md5(body), Body=body
        )

    async def send(number: int, body: IO[bytes]) -> None:
        try:
            tags[number] = (await _persistently(partial(bucket.thread, partial(put, number, body))))["ETag"]
        except StoreError as error:
            failures.append(error)
        slots.release()

    async with _multipart(bucket, name, settings) as (at, tags):
        async with (
            anyio.create_task_group() as group
        ):  # parts under way end first, or an abort would miss them
            try:
                async with aclosing(_parts(content, part_size(content.info.size, PART))) as parts:
                    number = 0
                    async for body in parts:
                        await slots.acquire()
                        if failures:
                            break
                        group.start_soon(send, number := number + 1, body)
            except StoreError as error:
                failures.append(error)
        if failures:
            raise failures[0]


async def copy(bucket: Bucket, old: str, new: str, size: int, settings: dict[str, Any]) -> None:
    """Copy within the bucket. One request takes 5 GB at most."""
    source = {"CopySource": {"Bucket": bucket.name, "Key": old}}
    if size <= COPY_PART:
        await bucket.call("copy_object", Key=new, **source, MetadataDirective="REPLACE", **settings)
        return
    step = part_size(size, COPY_PART)
    async with _multipart(bucket, new, settings) as (at, tags):
        for number, start in enumerate(range(0, size, step), 1):
            span = f"bytes={start}-{min(start + step, size) - 1}"
            request = partial(
                bucket.call, "upload_part_copy", **at, **source, PartNumber=number, CopySourceRange=span
            )
            tags[number] = (await _persistently(request))["CopyPartResult"]["ETag"]
