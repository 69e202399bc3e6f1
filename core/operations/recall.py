"""Recall: bring one version online for a reader, and leave it there."""

from sqlalchemy import select

from archops.core import verdicts
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.health import Verdict
from archops.core.jobs.batch import Batch
from archops.core.jobs.operation import Operation, Record
from archops.core.jobs.queue import Request
from archops.core.results import JobResult
from archops.core.sources import ranked
from archops.storage.names import printable


def request(version: Version) -> Request:
    return Request("recall", f"recall {printable(version.plain)}", {"version": version.id})


class Recall(Operation):
    result = JobResult
    writes = changes_stores = False

    async def plan(self) -> None:
        query = select(t.version.c.id, t.version.c.size).where(t.version.c.id == self.params["version"])
        await self.run.write(lambda tx: self.lanes.add_versions(tx, None, query))

    async def do(self, batch: Batch) -> Record:
        findings = []
        for version in batch.versions:
            for store_id in reversed(ranked(batch.estate, version, None, self.run.reach.locating)):
                findings += await verdicts.examine(
                    batch, store_id, [version], meter=batch.meter, as_source=True
                )
                if findings[-1].verdict == Verdict.OK:
                    break
        for store in batch.recalls.values():
            store.fetched.clear()  # or it would be released before the reader comes back

        def record(tx: Tx) -> None:
            verdicts.record(tx, batch, findings)
            online = not findings or findings[-1].verdict == Verdict.OK
            self.run.counts["recalled" if online else "failed"] += 1
            if not online:
                self.run.problem(tx, findings[-1].version, None, "failed", findings[-1].reason, event=False)

        return record

    def exit_code(self, tx: Tx) -> int:
        return 3 if self.run.counts["failed"] else 0
