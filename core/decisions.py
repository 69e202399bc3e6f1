"""What operators decide about stores and collections. Each function is one transaction."""

from dataclasses import dataclass

from sqlalchemy import select

from archops.config.units import counted
from archops.core.catalogue import census
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.errors import Refused, unknown
from archops.core.estate import Mode
from archops.core.health import Health
from archops.core.scope import Scope
from archops.storage.names import printable


def set_mode(tx: Tx, name: str, mode: Mode) -> None:
    """No mode deletes anything. A store declared lost may come back online, with its last verdicts."""
    view = tx.estate.store(name)
    if view.mode == mode:
        return
    if view.mode == Mode.RETIRED:
        raise Refused(f'store "{name}" is retired. To use its disk again, remove its marker and add it anew.')
    if mode == Mode.RETIRED:
        check_retirable(tx, name)
    tx.set(t.store, view.id, mode=mode)
    if view.mode == Mode.LOST and mode != Mode.RETIRED:  # nobody knows what happened to it meanwhile
        doubt = t.copy.update().where(t.copy.c.store_id == view.id)
        tx.run(doubt.values(unchecked="its store was lost for a time", unchecked_at=tx.now))
    tx.event("store", f"set {mode}", "warning" if mode == Mode.LOST else "info", store_id=view.id)


def check_retirable(tx: Tx, name: str) -> int:
    """Give the number of versions whose last hope it is: a lost store might yet come back."""
    view, estate = tx.estate.store(name), tx.estate
    spreads = Scope(view.id).spreads(tx)
    if spreads and not view.gone:
        raise Refused(
            f'store "{name}" still holds {counted(sum(spread.members for spread in spreads), "copy")}.\n'
            f"Move them with `archops migrate {name} OTHER` or `archops store drain {name}`. "
            f"If the store is gone for good: archops store lost {name}"
        )
    return sum(s.members for s in spreads if estate.health(s.collection_id, s.marks) == Health.LOST)


def clear_suspect(tx: Tx, name: str) -> None:
    """Trust a suspect store again. The damage found so far will not make it suspect a second time."""
    view = tx.estate.store(name)
    if view.suspect:
        tx.set(t.store, view.id, suspect=None, suspect_since=None, cleared_at=tx.now)
        tx.event("store", "is no longer suspect", store_id=view.id)


def set_collection(
    tx: Tx, name: str, *, level: str | None = None, archivable: bool | None = None, owner: str | None = None
) -> None:
    collection, levels = tx.estate.collection(name), tx.config.archive.levels
    if level is not None and level not in levels:
        raise unknown("level", level, levels)
    owner = owner and printable(owner)
    for key, value in {"level": level, "archivable": archivable, "owner": owner}.items():
        if value is not None:
            tx.set(t.collection, collection.id, **{key: value})
            tx.event(
                "collection",
                f"{key} set to {str(value).lower() if key == 'archivable' else value}",
                collection_id=collection.id,
            )


@dataclass(frozen=True)
class Loss:
    """The files that would be worse off than now without some stores."""

    stores: tuple[str, ...]
    lost: int
    lost_bytes: int
    at_risk: int
    at_risk_bytes: int
    examples: tuple[tuple[str, str, bytes], ...]
    """Health, collection and path of some of them, the lost first."""


def what_if(tx: Tx, *, store: str | None = None, site: str | None = None, most: int = 100) -> Loss:
    estate = tx.estate
    if site is None:
        gone = [estate.store(store or "")]
    elif not (gone := [view for view in estate.present() if view.settings.site == site]):
        raise unknown("site", site, {view.settings.site for view in estate.present()})
    without = [view.id for view in gone]
    worse: dict[Health, list[census.Spread]] = {Health.LOST: [], Health.AT_RISK: []}
    for spread in census.of_files(tx):
        then = estate.danger(spread.collection_id, spread.pattern, without)
        if then[0] != Health.HEALTHY and then < estate.danger(spread.collection_id, spread.pattern):
            worse[then[0]].append(spread)
    examples: list[tuple[str, str, bytes]] = []
    for state, spreads in worse.items():
        for spread in spreads:
            paths = select(t.file.c.path).where(t.file.c.spread_id == spread.id).limit(most - len(examples))
            name = estate.collections[spread.collection_id].name
            examples += [(state.word, name, row.path) for row in tx.rows(paths)]
    totals = [
        total
        for some in worse.values()
        for total in (sum(s.members for s in some), sum(s.bytes for s in some))
    ]
    return Loss(
        tuple(view.name for view in gone), totals[0], totals[1], totals[2], totals[3], tuple(examples)
    )
