"""What an audit would read, and what that takes: bytes out of a provider, days of a tape drive."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sqlalchemy import func, select

from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.estate import StoreView
from archops.core.operations import audit
from archops.core.results import StoreStatus
from archops.core.scope import Scope
from archops.storage.errors import Unreachable


@dataclass(frozen=True, kw_only=True)
class Effort:
    """Of reading some of one store's copies once."""

    store: str
    copies: int
    bytes: int
    bytes_read_out: int = 0
    """Those that cross a network, which providers bill."""
    drives: int | None = None
    drive_days: float | None = None


def effort(engine: Engine, view: StoreView, copies: int, size: int) -> Effort:
    """It asks the store's back end, and does not touch the store."""
    known: dict[str, Any] = {}
    with suppress(Unreachable):
        store = engine.store(view)
        known["bytes_read_out"] = size * ("checksum" in store.egress)
        if store.library:
            known |= {"drives": store.library.drives, "drive_days": store.library.drive_days(size)}
    return Effort(store=view.name, copies=copies, bytes=size, **known)


def cycle(engine: Engine, view: StoreView, status: StoreStatus) -> Effort:
    """Of a whole audit cycle."""
    return effort(engine, view, status.copies, status.bytes)


async def plan(engine: Engine, params: Mapping[str, Any]) -> list[Effort]:
    """For an audit's request. On tape it counts the nearly due copies too, whose volumes may stay on the shelf."""
    estate = await engine.estate()
    on_tape = {view.id for view in estate.present() if effort(engine, view, 0, 0).drives}

    def add_up(tx: Tx) -> list[tuple[StoreView, int, int]]:
        scope, found = Scope.of(tx, params), []
        for store_id, copies in audit.holdings(tx, scope).items():
            rows = audit.wanted(
                tx, scope, store_id, copies, bool(params.get("all")), store_id in on_tape
            ).subquery()
            ((count, size),) = tx.rows(select(func.count(), func.sum(rows.c.size)))
            found += [(tx.estate.stores[store_id], count, size)] if count else []
        return found

    return [effort(engine, *each) for each in await engine.read(add_up)]
