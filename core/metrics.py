"""The archive's state in Prometheus's text format."""

from collections import Counter
from collections.abc import Container, Iterable, Mapping
from pathlib import Path

from sqlalchemy import func, select

from archops.core import browse, extras, status
from archops.core.catalogue import outward as o
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError
from archops.core.estate import Mode
from archops.core.exchange.exports import new_file
from archops.core.jobs import dispatch, queue
from archops.core.recovery import backlog, backups

_STATES = (*Mode, "unreachable", "suspect")
Samples = Iterable[tuple[Mapping[str, str], float | None]]


def _gauges(
    tx: Tx, engine: Engine, down: Mapping[int, str | None], only: Container[str] | None
) -> dict[str, tuple[str, Samples]]:
    now, collections = status.assess(tx, engine, down, status.coverage(tx)), browse.collection_facts(tx)
    collections = [each for each in collections if only is None or each.name in only]
    stores = [({"store": s.name}, s) for s in now.stores if s.state != Mode.RETIRED]
    jobs, last = Counter(job.state for job in queue.unfinished(tx)), backups.latest(tx)
    failing = select(func.count()).where(
        o.contact.c.error.is_not(None), o.contact.c.name.in_(list(tx.config.archive.alerts.active))
    )
    return {
        "status": ("The exit code of `archops status`.", [({}, now.exit_code)]),
        "files": ("Files by health.", [
            ({"collection": c.name, "health": word}, count) for c in collections
            for word, count in (("healthy", c.files - c.at_risk - c.lost), ("at_risk", c.at_risk), ("lost", c.lost))
        ]),
        "bytes": ("Size of the files' latest versions.", [({"collection": c.name}, c.bytes) for c in collections]),
        "store_state": ("1 for the state that a store is in.", [
            ({**name, "state": state}, s.state == state) for name, s in stores for state in _STATES
        ]),
        "store_copies": ("Copies in a store.", [(name, s.copies) for name, s in stores]),
        "store_bad_copies": ("Corrupt, missing or unreadable copies.", [(name, s.bad) for name, s in stores]),
        "store_bytes": ("Size of a store's copies.", [(name, s.bytes) for name, s in stores]),
        "store_free_bytes": ("Room left in a store.", [(name, s.free) for name, s in stores]),
        "store_audited_ratio": ("Share of copies read within their interval.", [(n, s.audited) for n, s in stores]),
        "store_audit_overdue": ("1 if audits are a whole cycle late.", [(name, s.overdue) for name, s in stores]),
        "store_manifest_backlog": ("Changes that a store's manifests lack.", [
            ({"store": view.name}, backlog.size(tx, view.id)) for view in tx.estate.present()
        ]),
        "backup_timestamp_seconds": ("When the catalogue was last backed up to a store.", [
            ({"store": view.name}, last.get(view.id)) for view in tx.estate.present()
        ]),
        "jobs": ("Jobs that have not ended.", [({"state": state}, jobs[state]) for state in queue.OPEN]),
        "worker_up": ("1 if a worker is alive.", [({}, dispatch.worker_alive(tx, engine))]),
        "contacts_failing": ("Contacts whose last alert could not be delivered.", [({}, tx.value(failing))]),
        "metrics_timestamp_seconds": ("When these figures were taken.", [({}, tx.now)]),
    }  # fmt: skip


async def render(engine: Engine, down: Mapping[int, str | None], only: Container[str] | None = None) -> bytes:
    """`down` has fresh answers from probes; for other stores the last recorded one stands.

    `only` limits the collections that are named.
    """
    client = extras.require("prometheus_client", "metrics")
    registry = client.CollectorRegistry()
    for name, (meaning, samples) in (await engine.read(lambda tx: _gauges(tx, engine, down, only))).items():
        gauge = None
        for labels, value in samples:
            if value is not None:
                gauge = gauge or client.Gauge(
                    f"archops_{name}", meaning, ["archive", *labels], registry=registry
                )
                gauge.labels(archive=engine.config.archive.name, **labels).set(value)
    return bytes(client.generate_latest(registry))


async def write(engine: Engine, path: str | Path, down: Mapping[int, str | None]) -> None:
    """Replace the file in one step, so that a collector never reads half of it."""
    text = await render(engine, down)
    try:
        with new_file(path, overwrite=True) as out:
            out.write(text)
    except OSError as error:
        raise ArchopsError(f"cannot write the metrics to {path}: {error.strerror}.") from None
