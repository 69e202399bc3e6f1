"""Undelete, as a job that a worker can take. The batch that it makes is a change of its own."""

from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.history import undelete
from archops.core.jobs.batch import Batch
from archops.core.jobs.operation import Operation, Record
from archops.core.jobs.queue import Request
from archops.core.results import RestoreResult
from archops.core.scope import Selection


async def request(engine: Engine, selection: Selection, version: int | None = None) -> Request:
    await engine.read(lambda tx: undelete.wanted(tx, selection, version))
    return Request("undelete", f"undelete files{selection.words}", {**selection.params, "version": version})


class Undelete(Operation):
    result = RestoreResult

    async def plan(self) -> None:
        asked = self.params["collection"], self.params["paths"], self.params.get("version")
        done = await undelete.undelete(self.engine, self.run.actor, *asked)
        self.run.note(f"they are current again, as snapshot {done.snapshot}")
        await self.run.write(lambda _: self.run.counts.update(restored=len(done.files)))

    async def do(self, batch: Batch) -> Record:
        raise AssertionError("it queues no items")

    def exit_code(self, tx: Tx) -> int:
        return 0
