"""What a migration would do, worked out from the catalogue's totals. It changes nothing."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress

from archops.core import health
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Refused, StoreUnreachable
from archops.core.estate import Estate, StoreView
from archops.core.fleet.roll import Elsewhere
from archops.core.health import Health, Mark, Marks
from archops.core.placement import Placement
from archops.core.results import MigrationPlan
from archops.core.scope import Scope
from archops.core.stores import must_be_apart
from archops.storage.contract import Space
from archops.storage.errors import Unreachable


def ends(estate: Estate, source: str, target: str | None) -> tuple[StoreView, StoreView | None]:
    """A migration's stores. Raise `Refused` for a pair that cannot work."""
    leaving = estate.store(source)
    if leaving.gone:
        raise Refused(
            f'store "{source}" is {leaving.mode}. Make its copies elsewhere with: archops replicate'
        )
    if target is None:
        return leaving, None
    if (arriving := estate.store(target)).id == leaving.id:
        raise Refused("the source and the target are the same store, and a copy is never its own backup.")
    if arriving.refuses:
        raise Refused(f'store "{target}" {arriving.refuses}, so it takes no new copies.')
    return leaving, arriving


def targets(
    estate: Estate, anywhere: Placement, collection_id: int, marks: Marks, source: int
) -> Sequence[int]:
    """For a drain: the stores that would take over from `source`."""
    return anywhere.choose(collection_id, 0, estate.good(marks, (source,)), avoid=(source,))


def hindrance(
    estate: Estate,
    collection_id: int,
    marks: Marks,
    source: int,
    to: Sequence[int],
    keep_source: bool = False,
) -> str | None:
    """Why a version's copy cannot be moved to the stores in `to`, or with `keep_source` copied there."""
    level = estate.collections[collection_id].level
    if estate.health(collection_id, marks) == Health.LOST:
        return "no good copy is left"
    if barred := [estate.stores[s].name for s in to if not level.allows(estate.stores[s].name)]:
        return f'their level does not allow "{barred[0]}"'
    if keep_source:
        return None
    if estate.stores[source].settings.read_only:
        return f'"{estate.stores[source].name}" is read-only'
    if estate.shortfall(collection_id, sorted({*estate.good(marks, (source,)), *to})):
        return f"without them the level ({health.demand(level)}) would not be met"
    return None


def goes_cold(estate: Estate, collection_id: int, marks: Marks, source: int, cold: int) -> bool:
    """Whether the worker moves this copy to a cold store, which takes one copy and only what can move."""
    waiting = marks.get(source) == Mark.RETIRING or (source in marks and marks.get(cold) != Mark.OK)
    return waiting and not hindrance(estate, collection_id, marks, source, [cold])


def _reads(marks: Marks, source: int, witnesses: Sequence[int], keep_source: bool) -> list[tuple[int, str]]:
    """The stores that one version's move reads, each with the operation."""
    writes = any(marks.get(store) != Mark.OK for store in witnesses)
    if keep_source and not writes:
        return []
    return [(source, "get" if writes else "checksum"), *((store, "checksum") for store in witnesses)]


async def plan(
    engine: Engine, source: str, target: str | None, collection: str | None, keep_source: bool = False
) -> MigrationPlan:
    """Raise `Refused` for stores that overlap, and `StoreUnreachable` for one that does not answer."""
    estate = await engine.estate()
    leaving, arriving = ends(estate, source, target)
    await must_be_apart(leaving, [arriving] if arriving else estate.present())
    free = None
    for view in filter(None, (leaving, arriving)):
        if isinstance(answer := await engine.probe(view), Elsewhere):
            answer = Space(view.total, view.free, True) if view.total and view.free is not None else None
        if isinstance(answer, Unreachable):
            raise StoreUnreachable(view.name, str(answer))
        if view is arriving and isinstance(answer, Space):
            free = max(answer.free - view.settings.reserve, 0) if answer.writable else 0

    egress: dict[int, frozenset[str]] = defaultdict(frozenset)
    for view in estate.present():
        with suppress(Unreachable):
            egress[view.id] = engine.store(view).egress

    def add_up(tx: Tx) -> MigrationPlan:
        estate = tx.estate
        anywhere = Placement(estate, {view.id: float("inf") for view in estate.present()})
        copies = size = to_write = 0
        reasons: Counter[str] = Counter()
        read_out: Counter[str] = Counter()
        for spread in Scope.of(tx, {"store": source, "collection": collection}).spreads(tx):
            at = spread.collection_id, spread.marks, leaving.id
            to = [arriving.id] if arriving else targets(estate, anywhere, *at)
            copies, size = copies + spread.members, size + spread.bytes
            to_write += spread.bytes * sum(spread.marks.get(store) != Mark.OK for store in to)
            stay = estate.good(spread.marks, (leaving.id,)) if arriving is None else ()
            for store, operation in _reads(spread.marks, leaving.id, [*to, *stay], keep_source):
                read_out[estate.stores[store].name] += spread.bytes * (operation in egress[store])
            if why := hindrance(estate, *at, to, keep_source):
                reasons[why] += spread.members
        return MigrationPlan(
            source=source, target=target, copies=copies, bytes=size, bytes_to_write=to_write, target_free=free,
            fits=free is None or to_write <= free, blocked=reasons.total(), reasons=dict(reasons),
            bytes_read_out=dict(+read_out),
        )  # fmt: skip

    return await engine.read(add_up)
