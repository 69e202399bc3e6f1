"""The hosts that share a catalogue: which are known dead, and whose configuration is in force.

A broken connection proves nothing about a process, which may yet wake and delete (safety rule 1).
So only its own host says that a holder is dead, or an operator who knows that the host is.
"""

import hashlib
import json
import os
import socket
from contextlib import suppress
from pathlib import Path

from sqlalchemy import select, union

from archops.config.files import Config
from archops.core.catalogue import fleet as f
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.errors import Refused, unknown
from archops.core.jobs import queue
from archops.core.presence import Presence
from archops.storage.names import printable

AT = "at"
"""Joins a holder's id to its host's. Both are hexadecimal."""
_DEAD = "dead"
"""A holder of no host, which therefore every host finds dead."""
_HOLDERS = (t.hold, t.job, t.worker, f.errand, f.question)
_SHARED_SETTINGS = {"id", "site", "domains", "read_only", "cold", "folds_case"}
_ALIKE = ("hsm", "command", "chunked")
"""Types that must be the same on all hosts. One that took tape for a directory would trust its disk cache."""


def identity(directory: Path) -> str:
    """Of this archive directory on this machine, which is as far as a holder's lock file tells."""
    machine = ""
    with suppress(OSError):
        machine = Path("/etc/machine-id").read_text()
    facts = socket.gethostname(), machine, os.path.realpath(directory), directory.stat().st_ino
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:12]


def host_of(holder: str) -> str:
    return holder.partition(AT)[2]


class OnThisHost:
    """A `Presence` to which the holders of other hosts are always alive."""

    def __init__(self, here: Presence, host: str) -> None:
        self._here, self._host = here, host

    def enter(self, holder: str) -> None:
        self._here.enter(holder)

    def leave(self, holder: str) -> None:
        self._here.leave(holder)

    def alive(self, holder: str) -> bool:
        return host_of(holder) not in ("", self._host) or self._here.alive(holder)


def holders(tx: Tx) -> list[str]:
    open_jobs = {t.job: [t.job.c.state.in_(queue.OPEN)]}
    named = union(*(select(table.c.holder).where(*open_jobs.get(table, ())) for table in _HOLDERS))
    return [holder for (holder,) in tx.rows(named) if holder not in (None, _DEAD)]


def dead(tx: Tx, presence: Presence) -> list[str]:
    return [holder for holder in holders(tx) if not presence.alive(holder)]


def strike_off(tx: Tx, gone: list[str]) -> None:
    """Take dead workers off the roll."""
    for row in (
        tx.rows(t.worker.delete().where(t.worker.c.holder.in_(gone)).returning(t.worker)) if gone else ()
    ):
        tx.event("worker", f"process {row.pid} on {row.host} ended without stopping", "warning")


def bury(tx: Tx, gone: list[str]) -> None:
    """Free all that these holders had, for every host to see."""
    if not gone:
        return
    strike_off(tx, gone)
    for table in (t.hold, f.question):
        tx.run(table.delete().where(table.c.holder.in_(gone)))
    open_jobs = t.job.update().where(t.job.c.state.in_(queue.OPEN))
    tx.run(open_jobs.where(t.job.c.holder.in_(gone)).values(holder=_DEAD))
    theirs = f.errand.c.holder.in_(gone)
    tx.run(f.errand.delete().where(theirs, f.errand.c.lane_id.is_(None)))
    tx.run(f.errand.update().where(theirs).values(holder=None, worker=None, lease_until=0))


def forget(tx: Tx, name: str) -> int:
    """On an operator's word that no archops process of this host will ever run on. Give how many it had."""
    known = tx.rows(f.host.select())
    if not (named := [row for row in known if name in (row.id, row.name)]):
        raise unknown("host", name, {row.name for row in known})
    if len(named) > 1:
        choices = ", ".join(f"{row.id} ({row.directory})" for row in named)
        raise Refused(f'several archive directories are on "{name}". Name one by its id: {choices}.')
    (host,) = named
    if host.id == tx.host:
        raise Refused(f'"{name}" is this host, which can tell by itself which of its processes are dead.')
    beating = [
        holder
        for table in (t.worker, t.job, f.errand)
        for (holder,) in tx.rows(select(table.c.holder).where(table.c.lease_until >= tx.now))
    ]
    if any(host_of(holder or "") == host.id for holder in beating):
        raise Refused(f'a process on "{name}" has answered within its lease, so the host is not gone.')
    bury(tx, gone := [holder for holder in holders(tx) if host_of(holder) == host.id])
    for job in queue.unfinished(tx):
        if job.host == host.id and job.kind == "change":  # any host can clear up after it
            tx.set(t.job, job.id, host=None)
        elif job.host == host.id:
            queue.cancel(tx, job.id)
    tx.job_id = None
    tx.run(f.host.delete().where(f.host.c.id == host.id))
    tx.event("worker", f'the host "{host.name}" was declared gone', "warning")
    return len(gone)


def policy(config: Config) -> str:
    """A digest of all that decides what is safe. How a host gets to a store is its own affair."""
    facts = [
        config.archive.model_dump(include={"levels", "sites", "suspect"}),
        {name: store.model_dump(include=_SHARED_SETTINGS) for name, store in config.stores.items()},
        {name: store.type in _ALIKE and store.type for name, store in config.stores.items()},
    ]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def standing(tx: Tx) -> tuple[str | None, str | None]:
    """The policy in force, and the one that this host last shared."""
    return tx.value(select(t.identity.c.policy)), tx.value(
        select(f.host.c.policy).where(f.host.c.id == tx.host)
    )


def fall_in(tx: Tx, directory: Path, *, lead: bool = False) -> bool:
    """Say whether this host's configuration is in force. An edit on a host that was in step puts it in force."""
    (in_force, last), mine = standing(tx), policy(tx.config)
    if not (lead or in_force in (None, mine, last)):
        return False
    row = {"name": socket.gethostname(), "directory": printable(str(directory)), "policy": mine}
    tx.upsert(f.host, [{"id": tx.host, **row}], lambda _: row)
    tx.run(t.identity.update().values(policy=mine))
    if in_force not in (None, mine):
        tx.event("worker", f"the configuration of {row['name']} is now the one in force")
    return True


def out_of_step(tx: Tx) -> str:
    leaders = tx.rows(f.host.select().where(f.host.c.policy == standing(tx)[0]).order_by(f.host.c.name))
    source = f"{leaders[0].name}:{leaders[0].directory}" if leaders else "a host that has them"
    return (
        "this host's levels or stores differ from those in force, so it does nothing.\n"
        f"Copy archive.yaml and stores/ from {source}; or to put these in force: archops workers lead"
    )
