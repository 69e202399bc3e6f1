"""An errand's life in the catalogue: sent by a job's holder, taken by one worker at a time, and ended."""

from typing import Any

from archops.core.catalogue import fleet as f
from archops.core.catalogue.transaction import Tx
from archops.core.errors import LeaseLost
from archops.core.jobs.queue import Alive

_e = f.errand.c


def of_lane(tx: Tx, lane_id: int) -> list[Any]:
    return list(tx.rows(f.errand.select().where(_e.lane_id == lane_id).order_by(_e.id)))


def adrift(row: Any, now: float, alive: Alive) -> bool:
    """Whether it has waited too long for a worker, or has lost the one that it had."""
    return row.outcome is None and (
        row.lease_until < now or (row.holder is not None and not alive(row.holder))
    )


def take(tx: Tx, errand_id: int, holder: str, worker: str, lease: float, alive: Alive) -> Any:
    """Give its row, or None if it is not to be had."""
    row = tx.row(f.errand.select().where(_e.id == errand_id, _e.lane_id.is_not(None)))
    if row is None or row.outcome is not None or (row.holder and not adrift(row, tx.now, alive)):
        return None
    tx.set(f.errand, errand_id, holder=holder, worker=worker, lease_until=tx.now + lease)
    return row


def fence(tx: Tx, errand_id: int, by: str, **values: Any) -> None:
    """Update the errand, or raise `LeaseLost` and so undo the transaction if it is no longer this holder's."""
    mine = _e.id == errand_id, _e.holder == by, _e.lane_id.is_not(None)
    if not tx.run(f.errand.update().where(*mine).values(values)).rowcount:
        raise LeaseLost("its batch was called back, or given to another worker")


def give_back(tx: Tx, errand_id: int, holder: str) -> None:
    mine = _e.id == errand_id, _e.holder == holder
    tx.run(f.errand.delete().where(*mine, _e.lane_id.is_(None)))
    tx.run(
        f.errand.update()
        .where(*mine)
        .values(holder=None, worker=None, lease_until=0, running=0, bytes_running=0)
    )


def revoke(tx: Tx, *which: Any) -> None:
    """Their workers record nothing more. A row stays until its worker has noticed, and let go of its names."""
    tx.run(f.errand.update().where(*which).values(lane_id=None))
    tx.run(f.errand.delete().where(_e.lane_id.is_(None), _e.holder.is_(None) | (_e.lease_until < tx.now)))
