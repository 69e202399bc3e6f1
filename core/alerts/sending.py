"""Sends each contact its news, at least once: a contact's place in the log moves only after a delivery."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from sqlalchemy import select

from archops.config.units import DAY, counted
from archops.core.alerts import delivery, news
from archops.core.alerts.delivery import Undelivered
from archops.core.alerts.news import Item, News
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Refused, unknown
from archops.core.tasks import together

_c, _e = o.contact.c, t.event.c
_LAG = 50_000
"""A contact with no news is moved on after this many events, so that they are not gone through for ever."""


@dataclass(frozen=True)
class Outcome:
    contact: str
    alerts: int
    failure: str | None = None


def _start(tx: Tx) -> int:
    """A new contact hears of the last day, in case trouble came between its setting up and the first look."""
    earlier = select(_e.id).where(t.NOTABLE, _e.at < tx.now - DAY).order_by(_e.id.desc()).limit(1)
    return int(tx.value(earlier) or 0)


def waiting(tx: Tx, name: str) -> tuple[Any, News]:
    """A contact's row, if it has one, and its news."""
    row = tx.row(o.contact.select().where(_c.name == name))
    contact = tx.config.archive.alerts.contacts[name]
    return row, news.gather(tx, contact, row.event_id if row else _start(tx), row.told if row else {})


def is_due(tx: Tx, name: str, at_once: bool) -> bool:
    """Unless `at_once`, news waits for more of its kind, and a message for some time after the last."""
    row, found = waiting(tx, name)
    if row is None:
        return True
    if not found.items:
        return bool(found.told != row.told or found.event_id > row.event_id + _LAG or row.error)
    patience = 0 if at_once else tx.config.archive.alerts.group_for
    first = min(item.at or 0 for item in found.items)
    return bool(tx.now >= max(first + patience, (row.sent_at or 0) + patience, row.not_before or 0))


def _set(tx: Tx, name: str, **values: Any) -> None:
    tx.run(o.contact.update().where(_c.name == name).values(values))


def _claim(name: str, at_once: bool, retry: bool, tx: Tx) -> News | None:
    """Take the turn to send, so that no other process does until this one has had its time."""
    if name not in tx.config.archive.alerts.active:
        return None
    tx.insert_new(o.contact, [{"name": name, "event_id": _start(tx), "told": {}}])
    if retry:
        tx.run(o.contact.update().where(_c.name == name, _c.error.is_not(None)).values(not_before=None))
    _, found = waiting(tx, name)
    if not found.items:
        _set(tx, name, event_id=found.event_id, told=found.told, attempts=0, not_before=None, error=None)
    elif is_due(tx, name, at_once):
        _set(tx, name, not_before=tx.now + 2 * tx.config.archive.alerts.timeout)
        return found
    return None


def _record(name: str, found: News, failure: str | None, tx: Tx) -> None:
    if failure is None:
        done = {"attempts": 0, "not_before": None, "error": None}
        _set(tx, name, event_id=found.event_id, told=found.told, sent_at=tx.now, **done)
        tx.event("alert", f'told "{name}" of {counted(len(found.items), "alert")}')
        return
    settings, attempts = tx.config.archive.worker, tx.value(select(_c.attempts).where(_c.name == name))
    delay = min(settings.retry_after * 2 ** min(attempts, 30), settings.retry_at_most_every)
    _set(tx, name, attempts=attempts + 1, not_before=tx.now + delay, error=failure)
    if not attempts:
        tx.event("alert", f'"{name}" could not be told, and will be tried again: {failure}', "warning")


async def _deliver(engine: Engine, name: str, items: list[Item]) -> Outcome:
    archive = engine.config.archive
    try:
        await delivery.deliver(archive.alerts.contacts[name], archive.name, items, archive.alerts.timeout)
    except Undelivered as error:
        return Outcome(name, len(items), str(error))
    return Outcome(name, len(items))


async def send_to(engine: Engine, name: str, *, at_once: bool, retry: bool = False) -> Outcome:
    """With `retry`, do not wait out the pause that follows a failure."""
    if not (found := await engine.write(partial(_claim, name, at_once, retry))):
        return Outcome(name, 0)
    outcome = await _deliver(engine, name, found.items)
    await engine.write(partial(_record, name, found, outcome.failure))
    return outcome


async def send_all(engine: Engine, *, retry: bool = False) -> list[Outcome]:
    """Send all that waits, now. With no contact configured it does nothing at all."""
    outcomes = {name: Outcome(name, 0) for name in engine.config.archive.alerts.active}

    async def one(name: str) -> None:
        outcomes[name] = await send_to(engine, name, at_once=True, retry=retry)

    await together([one(name) for name in outcomes])
    return list(outcomes.values())


async def test(engine: Engine, only: str | None) -> list[Outcome]:
    if not (contacts := engine.config.archive.alerts.contacts):
        raise Refused("no contact is configured. Add one under `alerts` in archive.yaml.")
    if only and only not in contacts:
        raise unknown("contact", only, contacts)
    trial = [Item("test", f"this is a test, asked for by {engine.around.actor}")]
    return [await _deliver(engine, name, trial) for name in contacts if only in (None, name)]
