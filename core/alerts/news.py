"""What a contact has not been told yet, grouped into a few items however many files it is about.

Alerts are read from the event log and the totals, so no job has to raise one and a crash loses none.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import ColumnElement, func, select

from archops.config.schema import Contact
from archops.config.units import counted
from archops.core import browse, status
from archops.core.catalogue import census
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.jobs import queue
from archops.core.jobs.report import summary
from archops.storage.names import printable

_EXAMPLES = 5
_e = t.event.c


@dataclass(frozen=True)
class Item:
    about: str
    message: str
    command: str | None = None
    store: str | None = None
    collection: str | None = None
    count: int = 1
    examples: tuple[str, ...] = ()
    at: float | None = None
    """When the first of it was found, if an event says."""


@dataclass(frozen=True)
class News:
    items: list[Item]
    event_id: int
    told: dict[str, Any] = field(default_factory=dict)
    """How things stand, to be compared with next time."""


class _Gatherer:
    def __init__(self, tx: Tx, contact: Contact, after: int) -> None:
        self._tx, self._estate = tx, tx.estate
        self._new: list[Any] = [_e.id > after, t.NOTABLE]
        named = contact.collections
        self._collections = [c.id for c in tx.estate.collections.values() if not named or c.name in named]
        self._stores = {
            store for c in self._collections for spread in census.of_versions(tx, c) for store in spread.marks
        } | (set() if named else set(tx.estate.stores))
        self._named = bool(named)

    def damage(self) -> Iterator[Item]:
        tx, found = self._tx, _e.kind.in_(("corrupt", "missing", "unchecked")) & (_e.severity == "error")
        which: list[Any] = [*self._new, found, _e.collection_id.in_(self._collections)]
        by = _e.collection_id, _e.store_id
        groups = select(*by, func.count(), func.min(_e.at)).where(*which)
        for collection_id, store_id, count, at in tx.rows(groups.group_by(*by).order_by(*by)):
            name = self._estate.collections[collection_id].name
            these: list[ColumnElement[bool]] = [_e.collection_id == collection_id, _e.store_id == store_id]
            some = tx.rows(select(_e.path, _e.kind).where(*which, *these).order_by(_e.id).limit(_EXAMPLES))
            examples = tuple(
                f"{printable(path or b'')} ({kind.replace('unchecked', 'unreadable')})" for path, kind in some
            )
            if store_id is None:
                message = f'{counted(count, "file")} for "{name}" arrived damaged or not at all'
                yield Item("damage", message, "archops log --severity error", None, name, count, examples, at)
                continue
            store = self._estate.stores[store_id].name
            repairs = [_e.id > select(func.min(_e.id)).where(*which, *these).scalar_subquery(), *these]
            mended = tx.value(select(func.count()).where(*repairs, _e.kind == "repaired"))
            message = f'{counted(count, "damaged copy")} of "{name}" found in "{store}"'
            message += f"; {mended:,} repaired since" if mended else ""
            command = "archops status" if mended >= count else "archops repair"
            yield Item("damage", message, command, store, name, count, examples, at)

    def stores(self) -> Iterator[Item]:
        found = select(_e.kind, _e.store_id, func.min(_e.at), func.count()).where(
            *self._new, _e.kind.in_(("unreachable", "suspect")), _e.store_id.in_(sorted(self._stores))
        )
        for kind, store_id, at, count in self._tx.rows(
            found.group_by(_e.kind, _e.store_id).order_by(_e.kind, _e.store_id)
        ):
            view = self._estate.stores[store_id]
            if why := getattr(view, kind):
                message = f'store "{view.name}" is {kind}: {why}'
                command = f"archops store {'test' if kind == 'unreachable' else 'what-if'} {view.name}"
                yield Item(kind, message, command, view.name, at=at)
            else:
                message = f'store "{view.name}" was {kind} {counted(count, "time")}, and is no longer'
                yield Item(kind, message, None, view.name, at=at)

    def campaigns(self) -> Iterator[Item]:
        j = t.job.c
        last_words = select(_e.job_id).where(
            *self._new, _e.kind == "job", _e.job_id == j.id, _e.at >= j.finished_at
        )
        ended = t.job.select().where(j.kind == "migrate", j.state.in_(queue.ENDED), last_words.exists())
        mine = {self._estate.collections[c].name for c in self._collections}
        stores = {self._estate.stores[s].name for s in self._stores}
        for job in self._tx.rows(ended.order_by(j.id)):
            only, ends = job.params.get("collection"), {job.params["store"], job.params.get("target")}
            if not self._named or (only in mine if only else ends & stores or "target" not in job.params):
                how = {"done": "is done", "failed": "ended with work left"}.get(job.state, "was cancelled")
                message = f'the campaign "{job.title}" {how}: {summary(job.counts)}'
                yield Item(
                    "campaign",
                    message,
                    f"archops jobs show {job.id}",
                    job.params["store"],
                    only,
                    at=job.finished_at,
                )

    def _lost_anew(self, collection: str) -> bool:
        """One file may have come back while another was lost."""
        spreads = [
            each.id for each in browse.FileFilter(collection=collection, health="lost").spreads(self._tx)
        ]
        struck = select(_e.id).join(t.file, t.file.c.id == _e.file_id).where(t.file.c.spread_id.in_(spreads))
        return (
            self._tx.row(struck.where(*self._new, _e.kind.in_(("corrupt", "missing"))).limit(1)) is not None
        )

    def standing(self, told: Mapping[str, Any]) -> tuple[list[Item], dict[str, Any]]:
        """Loss and lateness are states: they are news when they are worse than as last told."""
        tx, items, lost = self._tx, [], {}
        mine = {self._estate.collections[c].name for c in self._collections}
        for each in browse.collection_facts(tx):
            if each.lost and each.name in mine:
                lost[each.name] = each.lost
                if each.lost > told.get("lost", {}).get(each.name, 0) or self._lost_anew(each.name):
                    some = browse.find(tx, browse.FileFilter(collection=each.name, health="lost"), _EXAMPLES)
                    message = f'{counted(each.lost, "file")} of "{each.name}" lost: no good copy is left'
                    paths = tuple(printable(row.path) for row in some)
                    items.append(
                        Item(
                            "lost", message, "archops files --health lost", None, each.name, each.lost, paths
                        )
                    )
        late = [
            s
            for s in sorted(self._stores)
            if not self._estate.stores[s].gone and status.overdue(tx, s, self._collections)
        ]
        overdue = [self._estate.stores[store_id].name for store_id in late]
        for name in overdue:
            if name not in told.get("overdue", ()):
                message = f'audits of "{name}" are a whole cycle overdue'
                items.append(Item("overdue", message, f"archops audit --store {name}", name))
        return items, {"lost": lost, "overdue": overdue}


def gather(tx: Tx, contact: Contact, after: int, told: Mapping[str, Any]) -> News:
    """From the events after the one with the id `after`. The worst comes first."""
    gatherer = _Gatherer(tx, contact, after)
    states, now = gatherer.standing(told)
    items = [*states, *gatherer.stores(), *gatherer.damage(), *gatherer.campaigns()]
    order = ("lost", "suspect", "unreachable", "damage", "overdue", "campaign")
    wanted = [item for item in items if not contact.about or item.about in contact.about]
    return News(
        sorted(wanted, key=lambda item: order.index(item.about)), tx.value(select(func.max(_e.id))) or 0, now
    )
