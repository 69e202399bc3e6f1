"""`/meta` and `/data`: metadata and search, after EUDAT's integrity service."""

import json
import os
from dataclasses import replace
from typing import Any

from fastapi import APIRouter
from fastapi.responses import Response

from archops.console.api.calls import Call, Limit, Number, Strict, answer, moment, parsed
from archops.console.cli import output
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.errors import Absent, Clash, Refused
from archops.core.history import snapshots
from archops.core.history.changes import check_path
from archops.core.history.snapshots import FileVersion
from archops.core.jobs import dispatch, queue
from archops.core.operations import adopt
from archops.core.serving import access, metadata
from archops.core.serving.access import Right
from archops.core.serving.metadata import Revision, Search

router = APIRouter(tags=["metadata"])
_FILTERS = ("owner", "collection", "since", "until", "path", "digest", "limit", "after")


class Registration(Strict):
    store: str
    collection: str
    path: str
    metadata: dict[str, Any] | None = None


def _told(revision: Revision) -> dict[str, Any]:
    """The user's own keys are not ours to read as times or names."""
    return {**output.plain(replace(revision, metadata=None)), "metadata": revision.metadata}


def _answer(file: FileVersion, revision: Revision | None, status: int = 200, **headers: str) -> Response:
    data = {**output.plain(file), **(_told(revision) if revision else {"revision": 0, "metadata": {}})}
    return Response(json.dumps(data) + "\n", status, headers, "application/json")


@router.get("/meta/{id}")
async def read(call: Call, id: str, revision: Number = None) -> Response:
    """The file's facts, with its latest metadata or one revision."""

    def look(tx: Tx) -> Response:
        found = metadata.revisions(
            tx, file := access.file(tx, call.caller, id), 1, None if revision is None else revision + 1
        )
        if revision and not (found and found[0].revision == revision):
            raise Absent(f"its metadata has no revision {revision}.")
        return _answer(file, found[0] if found else None)

    return await call.read(look)


@router.get("/meta/{id}/revisions")
async def read_all(call: Call, id: str, limit: Limit = 20, before: Number = None) -> Response:
    """The newest first; 50 at most."""
    found = await call.read(
        lambda tx: metadata.revisions(tx, access.file(tx, call.caller, id), min(limit, 50), before)
    )
    data = {
        "revisions": list(map(_told, found)),
        "next": found[-1].revision if found and found[-1].revision > 1 else None,
    }
    return Response(json.dumps(data) + "\n", media_type="application/json")


@router.put("/meta/{id}", status_code=201)
@router.post("/meta/{id}", status_code=201)
async def revise(call: Call, id: str) -> Response:
    """Make a JSON object the file's metadata, as a new revision."""
    await call.read(lambda tx: access.file(tx, call.caller, id, Right.WRITE))
    if not isinstance(fields := parsed(await call.body.whole()), dict):
        raise Refused("metadata is a JSON object.")

    def enter(tx: Tx) -> Response:
        return _answer(
            file := access.file(tx, call.caller, id, Right.WRITE), metadata.revise(tx, file, fields), 201
        )

    return await call.write(enter)


@router.post("/meta/", status_code=201)
@router.post("/meta", include_in_schema=False)
async def register(call: Call) -> Response:
    """Catalogue a file that lies at COLLECTION/PATH in a store already. For admins only."""
    call.caller.must_be_admin()
    wanted, engine = await call.json(Registration), call.engine
    path = check_path(os.fsencode(wanted.path))
    request = await adopt.request(engine, wanted.collection, wanted.store)
    if (
        await engine.store((await engine.estate()).store(wanted.store)).exists(
            b"%s/%s" % (wanted.collection.encode(), path)
        )
        is None
    ):
        raise Absent("the store has no such file.")
    request = replace(
        request,
        title=f"register a file of {wanted.collection}",
        params={**request.params, "only": wanted.path},
    )
    await call.write(lambda tx: queue.submit(tx, request, engine.presence.alive))  # in the caller's name
    result = await dispatch.run(engine, request)

    def enter(tx: Tx) -> Response:
        found = snapshots.versions(
            tx, wanted.collection, t.file.c.path == path, *snapshots.live(t.version, None)
        )
        if result.problems or not found:
            raise Clash(
                f"it was not registered: {result.problems[0].reason if result.problems else 'it is no plain file'}."
            )
        revision = None if wanted.metadata is None else metadata.revise(tx, found[0], wanted.metadata)
        return _answer(found[0], revision, 201, Location=f"{call.request.base_url}meta/{found[0].id}")

    return await call.write(enter)


@router.get("/data")
@router.get("/data/", include_in_schema=False)
async def search(
    call: Call, owner: str | None = None, collection: str | None = None, since: str | None = None,
    until: str | None = None, path: str | None = None, digest: str | None = None, limit: Limit = 100,
    after: str | None = None,
) -> Response:  # fmt: skip
    """Search the files that you may read. `meta.KEY=VALUE` matches metadata. Pass `next` as `after`."""
    query = call.request.query_params
    if strange := [key for key in query if key not in _FILTERS and not key.startswith("meta.")]:
        raise Refused(f"there is no filter {strange[0]!r}; there are {', '.join(_FILTERS)} and meta.KEY.")
    fields = {key.removeprefix("meta."): value for key, value in query.items() if key not in _FILTERS}
    if len(fields) > 20 or any("\0" in value for value in query.values()):
        raise Refused("a search has 20 keys of metadata at most, and no NUL.")
    wanted = Search(owner, collection, moment(since), moment(until), path, digest, fields)
    found = await call.read(lambda tx: metadata.search(tx, call.caller, wanted, limit + 1, after))
    return answer({"files": found[:limit], "next": found[limit - 1].id if len(found) > limit else None})
