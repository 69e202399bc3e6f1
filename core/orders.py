"""An operator's orders as data: a command's words, and its values by the names of its flags.

The console gives its orders through here, so that a drill can record them and give them again.
"""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from archops.config.units import DAY
from archops.core import decisions, levels, stores
from archops.core.engine import Engine
from archops.core.estate import Mode
from archops.core.jobs import dispatch, queue
from archops.core.jobs.queue import Request
from archops.core.operations import adopt, audit, ingest, migrate, repair, replicate, restore, trim, undelete
from archops.core.scope import Selection

Verb = Callable[..., Awaitable[Any]]


def _job(request: Callable[..., Awaitable[Request]], *, selects: bool = False) -> Verb:
    async def file(engine: Engine, bwlimit: int | None = None, **values: Any) -> int:
        if selects:
            store, collection, paths = (values.pop(key, None) for key in ("store", "collection", "path"))
            values["selection"] = Selection(store, collection, paths or ())
        return await dispatch.detach(engine, await request(engine, **values), bwlimit)

    return file


async def _set_mode(mode: Mode, engine: Engine, store: str) -> None:
    await engine.write(lambda tx: decisions.set_mode(tx, store, mode))


async def _drain(engine: Engine, store: str) -> int:
    request = await migrate.request(engine, store, None)
    await _set_mode(Mode.DRAINING, engine, store)
    return await dispatch.detach(engine, request)


def _pairs(settings: Sequence[str] | None) -> dict[str, str]:
    return dict(each.split("=", 1) for each in settings or ())


def _add_store(
    engine: Engine, name: str, location: str, site: str | None = None, settings: Sequence[str] | None = None
) -> Awaitable[list[str]]:
    return stores.add(engine, name, location, site, _pairs(settings))


def _configure(engine: Engine, store: str, settings: Sequence[str]) -> Awaitable[None]:
    return stores.configure(engine, store, _pairs(settings))


def _steer(order: Callable[..., None]) -> Verb:
    return lambda engine, job, **limits: dispatch.steer(engine, partial(order, **limits), job)


_VERBS: dict[str, Verb] = {
    "ingest": _job(ingest.request),
    "adopt": _job(adopt.request),
    "migrate": _job(migrate.request),
    "audit": _job(audit.request, selects=True),
    "repair": _job(repair.request, selects=True),
    "replicate": _job(replicate.request, selects=True),
    "restore": _job(restore.request, selects=True),
    "undelete": _job(undelete.request, selects=True),
    "trim": _job(trim.request, selects=True),
    **{f"store {mode}": partial(_set_mode, mode) for mode in (Mode.OFFLINE, Mode.ONLINE, Mode.LOST)},
    "store retire": partial(_set_mode, Mode.RETIRED),
    "store drain": _drain,
    "store set": _configure,
    "store add": _add_store,
    "store test": lambda engine, store: stores.test(engine, store),
    "store clear": lambda engine, store: engine.write(lambda tx: decisions.clear_suspect(tx, store)),
    **{f"jobs {o.__name__}": _steer(o) for o in (queue.pause, queue.resume, queue.retry, queue.cancel, queue.release)},
    "jobs set": _steer(queue.tune),
    "collection set": lambda engine, collection, **values: engine.write(
        lambda tx: decisions.set_collection(tx, collection, **values)
    ),
    "forecast adopt": lambda engine, name, copies=2, every=90 * DAY, stores="", like=None: levels.adopt(
        engine, name, copies, every, stores.split(",") if stores else (), like
    ),
}  # fmt: skip


async def carry_out(engine: Engine, verb: str, /, **values: Any) -> Any:
    """An order that files a job gives its id."""
    return await _VERBS[verb](engine, **values)
