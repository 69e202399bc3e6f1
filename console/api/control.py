"""`/control` and `/metrics`: the service itself."""

from fastapi import APIRouter
from fastapi.responses import Response

from archops import __version__
from archops.console.api.calls import Call, answer
from archops.core import metrics, pausing
from archops.core.jobs import dispatch, queue
from archops.core.serving import access

router = APIRouter(tags=["control"])
OPEN = "/control/status"


@router.get(OPEN)
@router.head(OPEN, include_in_schema=False)
async def status() -> Response:
    """The only route that needs no token."""
    return answer({"version": __version__, "up": True})


@router.get("/control/caller")
async def caller(call: Call) -> Response:
    """Whose token this is, the archive's id, and the limit of an upload."""
    role = "admin" if call.caller.admin else "user"
    archive = {"archive": call.engine.config.archive.id, "largest_upload": call.settings.largest_upload}
    return answer({"name": call.caller.name, "role": role, **archive})


@router.get("/control")
async def work(call: Call) -> Response:
    """Whether background work is paused."""
    return answer({"paused": await call.read(pausing.paused_by) is not None})


@router.post("/control/pause")
async def pause(call: Call) -> Response:
    """Pause all jobs, and have workers start none. Reads and uploads go on."""
    call.caller.must_be_admin()
    await call.write(pausing.pause)
    return await work(call)


@router.post("/control/resume")
async def resume(call: Call) -> Response:
    call.caller.must_be_admin()
    await call.write(pausing.resume)
    if any(row.state == queue.State.QUEUED for row in await call.read(queue.unfinished)):
        await dispatch.ensure_worker(call.engine)
    return await work(call)


@router.get("/metrics")
async def figures(call: Call) -> Response:
    """For Prometheus. It names only the collections that you may read."""
    mine = await call.read(
        lambda tx: {tx.estate.collections[each].name for each in access.rights(tx, call.caller)}
    )
    return Response(await metrics.render(call.engine, {}, mine), media_type="text/plain; version=0.0.4")
