"""All that the console shows at one moment, read in one transaction at a cost that does not grow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from archops.core import events, queues, status, trends
from archops.core.browse import CollectionFacts, collection_facts
from archops.core.catalogue import dialect
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.estate import Estate
from archops.core.fleet import roll
from archops.core.fleet.roll import WorkerView
from archops.core.jobs import report
from archops.core.jobs.dispatch import worker_alive
from archops.core.queues import QueueLine
from archops.core.results import Event, Job, Status
from archops.core.status import Coverage

DAYS = 30
MINUTES = 60


@dataclass(frozen=True)
class Overview:
    at: float
    estate: Estate
    status: Status
    covered: bool
    """False while audit coverage has not been counted, so that the status's figure means nothing."""
    collections: Sequence[CollectionFacts]
    worker: bool
    workers: Sequence[WorkerView]
    unreached: Sequence[str]
    """The stores that no worker reaches."""
    shared: bool
    queues: Sequence[QueueLine]
    jobs: Sequence[Job]
    campaigns: Sequence[Job]
    events: Sequence[Event]
    trends: Mapping[str, Sequence[int]]
    throughput: Mapping[str, Sequence[float]]
    """By store: bytes a second in each of the last `MINUTES`."""


def look(
    tx: Tx, engine: Engine, down: Mapping[int, str | None], covered: Mapping[int, Coverage] | None
) -> Overview:
    alive, worker = engine.presence.alive, worker_alive(tx, engine)
    return Overview(
        at=tx.now,
        estate=tx.estate,
        status=status.assess(tx, engine, down, covered or {}),
        covered=covered is not None,
        collections=collection_facts(tx),
        worker=worker,
        workers=roll.views(tx, alive),
        unreached=roll.unreached(tx, alive),
        shared=engine.catalogue.shared,
        queues=queues.lines(tx, alive, worker),
        jobs=report.recent(tx, alive, 30),
        campaigns=report.recent(tx, alive, 30, "migrate"),
        events=events.page(tx, events.EventFilter(notable=True), 40),
        trends=trends.daily(tx, DAYS),
        throughput={view.name: trends.throughput(tx, view.id, MINUTES) for view in tx.estate.stores.values()},
    )


def edition(tx: Tx) -> object:
    """Changes whenever anyone has written to the catalogue."""
    return dialect.edition(tx.connection)
