"""`/storage`: files by id, after the DARIAH Storage API."""

from fastapi import APIRouter
from fastapi.responses import Response

from archops.console.api import content
from archops.console.api.calls import Call, Number
from archops.core.history.changes import Change
from archops.core.serving import access
from archops.core.serving.access import DEPOSITS, Right

router = APIRouter(prefix="/storage", tags=["storage"])
BYTES = {"requestBody": {"content": {"*/*": {"schema": {"type": "string", "format": "binary"}}}}}


@router.post("/", status_code=201, openapi_extra=BYTES)
@router.post("", include_in_schema=False)
async def create(call: Call, collection: str | None = None) -> Response:
    """Store a new file, by default in a collection of your own. The answer comes once its copies are durable."""
    name, uid = collection or call.caller.own(DEPOSITS), call.engine.around.new_id()
    await call.write(lambda tx: access.writable(tx, call.caller, name))
    return await content.change(call, name, Change(uid.encode(), uid=uid), None)


@router.get("/{id}")
@router.head("/{id}")
async def read(call: Call, id: str, version: Number = None) -> Response:
    """The file's bytes, verified; or 202 while it is being recalled."""
    return await content.download(
        call, await call.read(lambda tx: access.file(tx, call.caller, id, version=version))
    )


@router.put("/{id}", status_code=201, openapi_extra=BYTES)
@router.delete("/{id}", status_code=204)
async def change(call: Call, id: str) -> Response:
    """Store a new version, or delete the file. Earlier versions stay."""
    file = await call.read(lambda tx: access.file(tx, call.caller, id, Right.WRITE))
    return await content.change(call, file.collection, Change(file.path), file)


@router.options("/")
@router.options("", include_in_schema=False)
async def methods_for_new_files() -> Response:
    return Response(headers={"Allow": "OPTIONS, POST"})


@router.options("/{id}")
async def methods_for_a_file(id: str) -> Response:
    return Response(headers={"Allow": "OPTIONS, GET, HEAD, PUT, DELETE"})
