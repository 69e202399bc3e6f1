"""A prefix in an S3 bucket as a store. Objects are judged by their bytes, never by an ETag."""

import io
import re
from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from archops.storage.contract import Ability, Content, Entry, Info, Key, Kind, Location, Spec, Stream
from archops.storage.errors import Locked, NeedsRecall, NotFound, StoreError, Taken, Unreachable
from archops.storage.layout import PARTIAL
from archops.storage.local.syscalls import LARGE
from archops.storage.options import Options, without_secrets
from archops.storage.remote import (
    CHUNK,
    Opened,
    RemoteStore,
    above,
    is_copy,
    is_key,
    is_text,
    must_be_as,
    screened,
    taken,
)
from archops.storage.s3 import uploads
from archops.storage.s3.client import Bucket, Refusal

_OPTIONS = ("endpoint", "region", "profile", "storage_class", "restore_days", "restore_tier", "ca_file")
_INSTANT = {
    "STANDARD",
    "REDUCED_REDUNDANCY",
    "STANDARD_IA",
    "ONEZONE_IA",
    "INTELLIGENT_TIERING",
    "GLACIER_IR",
    "EXPRESS_ONEZONE",
    "OUTPOSTS",
    "SNOW",
    "FSX_ONTAP",
    "FSX_OPENZFS",
}
"""The classes whose new objects can be read at once. Any other is taken for a cold one."""
_HEADS_A_PAGE = 40
"""How many keys it takes for a page of a listing to be cheaper than asking for each."""


def _info(head: Any) -> Info:
    """The mtime is the file's own, in the metadata that rclone also uses; else that of the upload."""
    stated = {name.lower(): value for name, value in head.get("Metadata", {}).items()}.get("mtime", "")
    if "ContentLength" not in head or "LastModified" not in head:
        raise Unreachable("the server's answer is not S3: it has no size or no date")
    if re.fullmatch(r"-?[0-8]?\d{1,9}(\.\d{1,9})?", stated):
        return Info(head["ContentLength"], int(Decimal(stated) * 10**9))
    return Info(head["ContentLength"], int(head["LastModified"].timestamp()) * 10**9)


def _stamp(mtime_ns: int | None) -> dict[str, str]:
    return {} if mtime_ns is None else {"mtime": f"{Decimal(mtime_ns) / 10**9:f}"}


def _online(head: Any) -> bool:
    instant = head.get("StorageClass", "STANDARD") in _INSTANT and not head.get("ArchiveStatus")
    return instant or 'ongoing-request="false"' in head.get("Restore", "")


def _must_be_unlocked(head: Any) -> None:
    """Under Object Lock, S3 would answer a delete with success, and only hide the object."""
    if head.get("ObjectLockLegalHoldStatus") == "ON":
        raise Locked("it is under an Object Lock legal hold")
    if (until := head.get("ObjectLockRetainUntilDate")) and until > datetime.now(UTC):
        raise Locked(f"Object Lock keeps it until {until.astimezone(UTC):%Y-%m-%d %H:%M} UTC")


class S3Store(RemoteStore):
    abilities = frozenset({Ability.LIST, Ability.RENAME, Ability.RECALL, Ability.LOCK})
    atomic_up_to = float("inf")

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        options = Options(spec, "an S3 store", _OPTIONS)
        found = re.fullmatch(r"s3://([\w.-]+)((?:/[^/]+)*)/?", without_secrets("the location", spec.location))
        if not found or (found[2] and not is_key(found[2][1:].encode())):
            raise StoreError("an S3 location must look like s3://bucket/prefix")
        self._bucket, self._prefix = Bucket(found[1], options, spec.timeout), f"{found[2]}/"[1:]
        self._class = (options.text("storage_class") or "").upper() or None
        if self._class and not re.fullmatch(r"[A-Z0-9_-]+", self._class):
            raise StoreError("storage_class must be the name of a class, like STANDARD_IA or DEEP_ARCHIVE")
        self._days = options.whole("restore_days", 7)
        self._tier = options.choice("restore_tier", ("Standard", "Bulk", "Expedited")) or "Standard"
        self._cold = self._class is not None and self._class not in _INSTANT
        if self._cold:  # a write is read back in the standard class, which is its cache, and then copied
            self.abilities |= {Ability.LOCATE}
            self.atomic_up_to = -1
        self._locks: bool | None = None
        self._swept = False

    @property
    def lingering(self) -> bool:
        return self._bucket.writing > 0

    async def close(self) -> None:
        self._bucket.close()

    def holds(self, key: Key) -> bool:
        return is_text(key) and len(self._prefix.encode() + key) <= 1024

    def _name(self, key: Key) -> str:
        try:
            return self._prefix + key.decode()
        except UnicodeDecodeError:
            raise NotFound("no object can have this name") from None

    async def _head(self, key: Key) -> Any:
        try:
            return await self._bucket.call("head_object", Key=self._name(key))
        except NotFound:
            return None

    async def _present(self, key: Key) -> Any:
        if (head := await self._head(key)) is None:
            raise NotFound("there is no such object")
        return head

    async def _stat(self, key: Key) -> Info | None:
        if head := await self._head(key):
            return _info(head)
        if b"/" not in key:  # a collection
            page = await self._bucket.call("list_objects_v2", Prefix=self._name(key) + "/", MaxKeys=1)
            return Info(0, kind=Kind.DIRECTORY) if page.get("Contents") else None
        return None

    async def _pages(self, prefix: str, **more: str) -> AsyncGenerator[Any, None]:
        token: dict[str, str] = {}
        while True:
            yield (page := await self._bucket.call("list_objects_v2", Prefix=prefix, **more, **token))
            if not page.get("IsTruncated"):
                return
            if page.get("NextContinuationToken") in (None, *token.values()):
                raise StoreError("the server's listing does not go on")
            token = {"ContinuationToken": page["NextContinuationToken"]}

    async def _absent(self, keys: Sequence[Key]) -> set[Key]:
        """Those that a whole listing of their folder shows to be absent, where that takes fewer requests."""
        folders: dict[Key, list[Key]] = defaultdict(list)
        for key in keys:
            if b"/" in key and self._has(key):
                folders[key.rpartition(b"/")[0]].append(key)

        async def unlisted(folder: Key) -> list[Key]:
            seen, pages = set(), len(folders[folder]) // _HEADS_A_PAGE + 1
            size = str(min(1000, 25 * len(folders[folder])))
            async for page in self._pages(self._name(folder) + "/", Delimiter="/", MaxKeys=size):
                seen |= {each["Key"] for each in page.get("Contents", ())}
                if page.get("IsTruncated") is not False and (pages := pages - 1) <= 0:
                    return []
            return [key for key in folders[folder] if self._name(key) not in seen]

        answers = await self._batch(unlisted, [folder for folder, some in folders.items() if len(some) > 3])
        return {key for answer in answers if not isinstance(answer, StoreError) for key in answer}

    async def exists_many(self, keys: Sequence[Key]) -> Sequence[Info | StoreError | None]:
        absent = await self._absent(keys)
        asked = iter(await super().exists_many([key for key in keys if key not in absent]))
        return [None if key in absent else next(asked) for key in keys]

    @asynccontextmanager
    async def _open(self, key: Key, flush: bool = False) -> AsyncIterator[Opened]:
        def begin() -> tuple[Info, Any, bytes | None]:
            answer = self._bucket.fetch(self._name(key))
            info, body = _info(answer), answer["Body"]
            return info, body, body.read() if info.size <= LARGE else None

        async def chunks() -> Stream:
            while chunk := await self._bucket.thread(lambda: body.read(CHUNK)):
                yield chunk

        try:
            info, body, data = await self._bucket.thread(begin)
        except Refusal:  # servers other than Amazon's have their own words for a cold object
            with suppress(Refusal):
                if (head := await self._head(key)) and not _online(head):
                    raise NeedsRecall(f"it is in the class {head.get('StorageClass')}") from None
            raise
        try:
            yield info, chunks() if data is None else data
        finally:
            if data is None:
                body.close()

    def _settings(self, key: Key, metadata: dict[str, str], may_freeze: bool = True) -> dict[str, Any]:
        classed = self._class and is_copy(key) and (may_freeze or not self._cold)
        return {"Metadata": metadata, **({"StorageClass": self._class} if classed else {})}

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        """Look first, because some servers ignore If-None-Match."""
        if items and not self._swept:
            self._swept = True
            await uploads.sweep(self._bucket, self._prefix)
        found = await self.exists_many([key for key, _ in items])
        return await screened(items, list(map(taken, found)), super().save_many)

    async def _save(self, key: Key, content: Content) -> None:
        name, settings = self._name(key), self._settings(key, _stamp(content.info.mtime_ns))
        if content.info.size > uploads.PART:
            await uploads.upload(self._bucket, name, content, settings)
            return
        data = await content.read()

        def put() -> None:
            self._bucket.put(name, data, uploads.content_md5(io.BytesIO(data)), settings)

        await self._bucket.thread(put, writes=True)

    async def _delete(self, key: Key, expect: Info | None) -> None:
        if (head := await self._head(key)) is not None:
            must_be_as(expect, _info(head))
            await self._remove(key, head)

    async def _remove(self, key: Key, head: Any) -> None:
        if not key.startswith(PARTIAL):
            _must_be_unlocked(head)
        with suppress(NotFound):
            await self._bucket.call("delete_object", Key=self._name(key), IfMatch=head.get("ETag") or "*")

    async def _rename(self, old: Key, new: Key) -> None:
        """Copy, compare, delete. A stop in between leaves both, and a repeat finishes."""
        head, staged = await self._present(old), old.startswith(PARTIAL)
        if not staged:
            _must_be_unlocked(head)
        info = _info(head)
        if there := await self._head(new):
            if _info(there) != info or not _online(there) or not await self._alike(old, new):
                raise Taken("it exists")
        else:
            # Only a fresh write goes into a cold class unread: its source still has the bytes.
            settings = self._settings(new, {**head.get("Metadata", {}), **_stamp(info.mtime_ns)}, staged)
            await uploads.copy(self._bucket, self._name(old), self._name(new), info.size, settings)
            try:
                there = await self._present(new)
                unreadable = staged and not _online(there)
                whole = there["ContentLength"] == info.size and (unreadable or await self._alike(old, new))
            except NotFound:  # which a caller would take for: there was nothing to move
                raise StoreError("the server does not show its copy of it under the new name") from None
            if not whole:
                await self._remove(new, there)
                raise StoreError("the server's copy of it under the new name differs")
        await self._remove(old, head)

    async def _alike(self, one: Key, other: Key) -> bool:
        return (await self._checksum(one, "sha256")).digest == (await self._checksum(other, "sha256")).digest

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        async for page in self._pages(self._name(prefix) + "/" * bool(prefix)):
            found = []
            for each in page.get("Contents", ()):
                key = each["Key"].removeprefix(self._prefix).encode()
                if each["Size"] or not each["Key"].endswith("/"):  # else a console's picture of a folder
                    found.append(self._entry(key, Info(each["Size"])))
            yield found

    async def locate_many(self, keys: Sequence[Key]) -> Sequence[Location | StoreError]:
        async def one(key: Key) -> Location:
            head = await self._present(key)
            return Location(_online(head), head.get("StorageClass", "STANDARD"))

        return await self._batch(one, keys)

    async def recall_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        return await self._batch(self._restore, keys)

    async def _restore(self, key: Key) -> None:
        head = await self._present(key)
        if "Restore" not in head:
            # Intelligent-Tiering moves the object back for good, and refuses a number of days.
            days = {} if head.get("ArchiveStatus") else {"Days": self._days}
            request = {**days, "GlacierJobParameters": {"Tier": self._tier}}
            try:
                await self._bucket.call("restore_object", Key=self._name(key), RestoreRequest=request)
            except Refusal as refusal:
                if refusal.code != "RestoreAlreadyInProgress":
                    raise
            except NeedsRecall as error:  # here it means that the class has no restores
                raise StoreError(str(error)) from None
            head = await self._present(key)
        if not _online(head):
            raise NeedsRecall(f"its restore from {head.get('StorageClass')} was asked for, and takes hours")

    async def _may_lock(self) -> bool:
        if self._locks is None:
            try:
                answer = await self._bucket.call("get_object_lock_configuration")
                self._locks = answer.get("ObjectLockConfiguration", {}).get("ObjectLockEnabled") == "Enabled"
            except StoreError as error:
                if getattr(error, "code", "") not in (
                    "ObjectLockConfigurationNotFoundError",
                    "NotImplemented",
                ):
                    return True
                self._locks = False
        return self._locks

    async def deletable_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        async def one(key: Key) -> None:
            _must_be_unlocked(await self._head(key) or {})

        return await self._batch(one, keys) if keys and await self._may_lock() else [None] * len(keys)

    async def enclosing_locations(self) -> Sequence[str]:
        return [f"s3://{self._bucket.name}/{path}" for path in above(self._prefix)]

    async def cautions(self) -> Sequence[str]:
        found = []
        if await self._may_lock() and self._locks:
            found.append("the bucket has Object Lock, so moves from it are blocked while a copy is locked")
        with suppress(StoreError):
            if (await self._bucket.call("get_bucket_versioning")).get("Status") == "Enabled":
                found.append(
                    "the bucket keeps versions, so a delete frees no room until a lifecycle rule does"
                )
        if self._cold:
            found.append(f"every audit of a copy in {self._class} first restores it, which providers bill")
        return found
