"""`/collections`: files by path, history, shares, and batches of changes."""

import base64
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Literal
from urllib.parse import unquote_to_bytes

from fastapi import APIRouter, Query
from fastapi.responses import Response
from pydantic import Field
from starlette.convertors import PathConvertor, register_url_convertor

from archops.console.api import content
from archops.console.api.calls import Call, Limit, Number, Strict, answer, moment, parsed, shaped
from archops.console.api.storage import BYTES
from archops.core import browse
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import at_or_below
from archops.core.errors import Absent, Refused, Stale
from archops.core.history import changes, snapshots, undelete
from archops.core.history.changes import Change
from archops.core.history.snapshots import LATEST, FileVersion
from archops.core.jobs import dispatch, queue
from archops.core.operations import purge
from archops.core.scope import Selection
from archops.core.serving import access
from archops.core.serving.access import Right
from archops.core.serving.reading import Reader
from archops.core.serving.spool import spool
from archops.storage.contract import Content, Info


class _AnyPath(PathConvertor):
    regex = r"[\s\S]*"


register_url_convertor("name", _AnyPath())
router = APIRouter(prefix="/collections", tags=["collections"])
_f, _v = t.file.c, t.version.c
Whole = Annotated[int, Field(ge=0, lt=2**31 - 1)]


class Named(Strict):
    path: str | None = None
    path_base64: str | None = None

    @property
    def name(self) -> bytes:
        try:
            given = self.path.encode() if self.path_base64 is None and self.path else None
            return changes.check_path(given or base64.b64decode(self.path_base64 or "", validate=True))
        except ValueError:
            raise Refused("path_base64 is not Base64.") from None


class Told(Named):
    base: Whole | None = None
    delete: bool = False
    size: Annotated[int, Field(ge=0, lt=2**60)] | None = None
    sha256: Annotated[str, Field(pattern="^[0-9a-fA-F]{64}$")] | None = None
    mtime_ns: Annotated[int, Field(gt=-(2**63), lt=2**63)] | None = None
    mode: Annotated[int, Field(ge=0, le=0o7777)] | None = None
    media_type: str | None = None


class Batch(Strict):
    message: Annotated[str, Field(max_length=2000)] | None = None
    changes: list[Told] = Field(max_length=changes.MOST, fail_fast=True)


class Creation(Strict):
    level: str | None = None


class Sharing(Strict):
    access: Literal["read", "write"]


class Undeletion(Named):
    version: Whole | None = None


class Purging(Undeletion):
    before: str | None = None
    confirm: str | None = None


def _path(call: Call) -> bytes:
    """From the request as it came, since a name need not be UTF-8."""
    return changes.check_path(unquote_to_bytes(call.request.scope["raw_path"]).split(b"/", 4)[4])


def _cursor(path: bytes | None) -> str | None:
    return None if path is None else base64.urlsafe_b64encode(path).decode()


def _after(cursor: str | None) -> bytes:
    try:
        return base64.urlsafe_b64decode(cursor or "")
    except ValueError:
        raise Refused("`after` must be the `next` of an earlier answer.") from None


def _when(tx: Tx, name: str, as_of: str | None, snapshot: int | None) -> float | None:
    if as_of is not None and snapshot is not None:
        raise Refused("give as_of or snapshot, not both.")
    return moment(as_of) if snapshot is None else snapshots.moment(tx, name, snapshot)


def _described(tx: Tx, call: Call, names: Sequence[str] | None = None) -> list[dict[str, Any]]:
    mine = {tx.estate.collections[each].name: right for each, right in access.rights(tx, call.caller).items()}
    found = [c for c in browse.collection_facts(tx) if c.name in mine and c.name in (names or mine)]
    return [{**vars(each), "access": mine[each.name].name.lower()} for each in found]


@router.get("")
@router.get("/", include_in_schema=False)
async def list_collections(call: Call) -> Response:
    """Those that you may read."""
    return answer({"collections": await call.read(lambda tx: _described(tx, call))})


@router.get("/{name}")
async def describe(call: Call, name: str) -> Response:
    return answer(
        await call.read(lambda tx: _described(tx, call, [access.collection(tx, call.caller, name).name])[0])
    )


@router.put("/{name}")
async def create(call: Call, name: str) -> Response:
    """Make a collection of your own, unless it is there."""
    level = (await call.json(Creation)).level
    await call.write(lambda tx: access.writable(tx, call.caller, name, level))
    return await describe(call, name)


@router.get("/{name}/files")
async def list_files(
    call: Call, name: str, path: str | None = None, as_of: str | None = None, snapshot: Number = None,
    deleted: bool = False, limit: Limit = 100, after: str | None = None,
) -> Response:  # fmt: skip
    """By path. With `deleted`, also the last version of each deleted file."""

    def look(tx: Tx) -> list[FileVersion]:
        access.collection(tx, call.caller, name)
        at = _when(tx, name, as_of, snapshot)
        which = [LATEST] if deleted and at is None else snapshots.live(t.version, at)
        below = [at_or_below(_f.path, [path.strip("/").encode()])] if path and path.strip("/") else []
        return snapshots.versions(tx, name, *which, *below, _f.path > _after(after), limit=limit + 1)

    found = await call.read(look)
    return answer(
        {"files": found[:limit], "next": _cursor(found[limit - 1].path if len(found) > limit else None)}
    )


@router.get("/{name}/files/{path:name}")
@router.head("/{name}/files/{path:name}")
async def read(
    call: Call,
    name: str,
    path: str,
    version: Number = None,
    as_of: str | None = None,
    snapshot: Number = None,
) -> Response:
    """A file's bytes, verified."""

    def look(tx: Tx) -> FileVersion:
        access.collection(tx, call.caller, name)
        which = (
            [_v.number == version]
            if version is not None
            else snapshots.live(t.version, _when(tx, name, as_of, snapshot))
        )
        if found := snapshots.versions(tx, name, _f.path == _path(call), *which):
            return found[0]
        raise Absent("there is no such file.")

    return await content.download(call, await call.read(look))


@router.put("/{name}/files/{path:name}", status_code=201, openapi_extra=BYTES)
@router.delete("/{name}/files/{path:name}", status_code=204)
async def change(call: Call, name: str, path: str) -> Response:
    """Store a file or its next version, or delete it. Earlier versions stay."""

    def look(tx: Tx) -> list[FileVersion]:
        access.collection(tx, call.caller, name, Right.WRITE)
        return snapshots.versions(tx, name, _f.path == _path(call), *snapshots.live(t.version, None))

    if not (found := await call.read(look)) and call.request.method == "DELETE":
        raise Absent("there is no such file.")
    return await content.change(call, name, Change(_path(call)), found[0] if found else None)


@router.get("/{name}/versions/{path:name}")
async def list_versions(
    call: Call, name: str, path: str, limit: Limit = 1000, before: Number = None, verify: Number = None
) -> Response:
    """The newest first. With `verify`, it answers 200 only after that version was read and found whole."""

    def look(tx: Tx) -> list[FileVersion]:
        access.collection(tx, call.caller, name)
        return snapshots.versions(
            tx, name, _f.path == _path(call), _v.number < (before or 2**31 - 1), limit=limit
        )

    if not (found := await call.read(look)) and before is None:
        raise Absent("there is no such file.")
    if verify is not None:
        if (asked := next((each for each in found if each.version == verify), None)) is None:
            raise Absent(f"it has no version {verify} on this page.")
        await (await Reader.of(call.engine, call.caller.name, asked)).verify()
    return answer({"versions": found, "next": found[-1].version if len(found) == limit else None})


@router.get("/{name}/history")
async def history(call: Call, name: str, limit: Limit = 100, before: Number = None) -> Response:
    """Its snapshots, the newest first."""
    found = await call.read(
        lambda tx: snapshots.page(tx, access.collection(tx, call.caller, name).name, limit, before)
    )
    return answer({"snapshots": found, "next": found[-1].number if found and found[-1].number > 1 else None})


@router.get("/{name}/compare")
async def compare(
    call: Call, name: str, since: Annotated[int, Query(alias="from", ge=0)], to: Number = None, limit: Limit = 100,
    after: str | None = None,
) -> Response:  # fmt: skip
    """What differs between two snapshots, or between one and now."""

    def look(tx: Tx) -> Response:
        access.collection(tx, call.caller, name)
        then, now = snapshots.moment(tx, name, since), _when(tx, name, None, to)
        found, last = snapshots.compare(tx, name, then, now, limit, _after(after))
        return answer({"differences": found, "next": _cursor(last)})

    return await call.read(look)


@router.post("/{name}/changes", status_code=201, openapi_extra=BYTES)
async def apply(call: Call, name: str) -> Response:
    """A batch, which applies wholly or not at all: one line of JSON, then the new files' bytes in its order."""
    if await call.read(lambda tx: any(each.name == name for each in tx.estate.collections.values())):
        await call.read(lambda tx: access.collection(tx, call.caller, name, Right.WRITE))
    batch = shaped(Batch, parsed(await call.body.line()))
    changes.check_batch(paths := [told.name for told in batch.changes])
    for told in batch.changes:
        if told.delete == (told.size is not None):
            raise Refused('each change has either a size or "delete": true.')
        call.body.must_fit(told.size or 0, call.settings.largest_upload)
        content.media_type(told.media_type)
    await call.write(lambda tx: access.writable(tx, call.caller, name))
    async with spool(call.engine, name, sum(told.size or 0 for told in batch.changes)) as waiting:
        wanted = []
        for path, told in zip(paths, batch.changes, strict=True):
            bytes_ = Content(Info(0), partial(call.body.exactly, told.size or 0))
            source = None if told.delete else await waiting.take(bytes_, *["sha256"] * bool(told.sha256))
            if source and told.sha256 and source.digests["sha256"].hex() != told.sha256.lower():
                raise Stale("the bytes of a file do not match its sha256. Nothing was changed.")
            wanted.append(Change(path, source, told.base, told.mtime_ns, told.mode, told.media_type))
        await call.body.must_end()
        with call.alone_with(name, paths):
            return answer(await call.apply(name, wanted, batch.message), 201)


@router.post("/{name}/undelete", status_code=201)
async def bring_back(call: Call, name: str) -> Response:
    """Bring back the deleted files at or below `path`, or one `version` of a file."""
    await call.read(lambda tx: access.collection(tx, call.caller, name, Right.WRITE))
    wanted = await call.json(Undeletion)
    return answer(
        await undelete.undelete(call.engine, call.caller.name, name, [wanted.name], wanted.version), 201
    )


@router.post("/{name}/purge")
async def destroy(call: Call, name: str) -> Response:
    """For admins: destroy earlier versions. Without the collection's name as `confirm`, it only gives the plan."""
    await call.read(lambda tx: access.collection(tx, call.caller, name, Right.OWN))
    call.caller.must_be_admin()
    wanted, engine = await call.json(Purging), call.engine
    selection = Selection(None, name, [] if wanted.path is wanted.path_base64 is None else [wanted.name])
    request, plan = await purge.request(
        engine, selection, before=moment(wanted.before), version=wanted.version or None
    )
    if wanted.confirm not in (None, name) or wanted.version == 0:
        raise Refused(
            "`confirm` must be the collection's name, and versions count from 1. Nothing was changed."
        )
    if wanted.confirm is None or not plan.versions:
        return answer({"plan": plan, "purged": 0})
    await call.write(lambda tx: queue.submit(tx, request, engine.presence.alive))  # in the caller's name
    result = await dispatch.run(engine, request)
    return answer({"plan": plan, **vars(result)}, 503 if result.exit_code else 200)


@router.get("/{name}/shares")
async def list_shares(call: Call, name: str) -> Response:
    found = await call.read(
        lambda tx: access.shares(tx, access.collection(tx, call.caller, name, Right.OWN).name)
    )
    return answer({"shares": [{"user": user, "access": right} for user, right in found.items()]})


@router.put("/{name}/shares/{user:name}")
@router.delete("/{name}/shares/{user:name}")
async def share(call: Call, name: str, user: str) -> Response:
    """Let a user `read` or `write`, or end that. The user `*` is everyone who is signed in."""
    await call.read(lambda tx: access.collection(tx, call.caller, name, Right.OWN))
    right = (await call.json(Sharing)).access if call.request.method == "PUT" else None
    await call.write(lambda tx: access.share(tx, name, user, right))
    return await list_shares(call, name)
