"""The last steps of a move or a trim: read the copy, prove it spare, delete it, and account for it."""

from collections.abc import Mapping, Sequence

from archops.core import proofs
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.health import PERSISTENT, Verdict
from archops.core.jobs.batch import Batch
from archops.core.proofs import Claim, Proof
from archops.core.transfer import Transfer
from archops.core.verdicts import Finding
from archops.storage.contract import Info, Key, Space
from archops.storage.errors import Changed, StoreError, Unreachable, Unreadable


class Removal:
    """Removes copies from the store whose queue the batch came from."""

    def __init__(self, batch: Batch, transfer: Transfer, *, trim: bool) -> None:
        self._batch, self._transfer, self._trim = batch, transfer, trim
        self._store_id = batch.store_id or 0
        self._stayed: list[tuple[Version, str, str]] = []
        self._retired: list[tuple[Proof, Key | None]] = []

    def stay(self, version: Version, word: str, reason: str) -> None:
        self._stayed.append((version, word, reason))

    async def remove(self, witnesses: Mapping[Version, Mapping[int, Info]]) -> None:
        """Record the transfer, and remove each version's copy on the strength of its witnesses."""
        batch, store = self._batch, await self._batch.open(self._store_id)
        claims = []
        if why := await self._cannot_delete():
            for version in witnesses:
                self.stay(version, *why)
        else:
            claims = [Claim(seen, witnesses[seen.version]) for seen in await self._read(list(witnesses))]

        def record_and_prove(tx: Tx) -> list[Proof | str]:
            self._transfer.record(tx)
            return proofs.prove(tx, claims, trim=self._trim)

        proven = []
        for claim, answer in zip(claims, await batch.run.write(record_and_prove), strict=True):
            if isinstance(answer, Proof):
                proven.append(answer)
            else:
                self.stay(claim.seen.version, "blocked", answer)
        if isinstance(store, Unreachable):
            return
        for proof, outcome in zip(proven, await proofs.retire(batch, store, proven), strict=True):
            if isinstance(outcome, Changed):
                self.stay(proof.seen.version, "blocked", "it changed just before its delete, and was left")
            elif isinstance(outcome, StoreError):
                self.stay(proof.seen.version, "failed", f"it could not be deleted: {outcome}")
            else:
                self._retired.append((proof, outcome))

    async def _cannot_delete(self) -> tuple[str, str] | None:
        answer, name = await self._batch.answer(self._store_id), self._batch.name(self._store_id)
        if isinstance(answer, Unreachable):
            return "failed", f"{name} is unreachable: {answer}"
        if self._batch.estate.stores[self._store_id].settings.read_only or (
            isinstance(answer, Space) and not answer.writable
        ):
            return "blocked", f"{name} is read-only, so its copy stays"
        return None

    async def _read(self, versions: Sequence[Version]) -> list[Finding]:
        """How each copy looks now. One that was the source of this transfer has been read already."""
        copies, here = self._transfer.copies, self._store_id
        await copies.examine(
            here, [v for v in versions if (v, here) not in copies.read and (v, here) not in copies.findings]
        )
        seen = []
        for version in versions:
            copy = version.copies[here]
            finding = copies.findings.get((version, here)) or Finding(
                version, copy, Verdict.OK, copies.read[version, here]
            )
            if finding.verdict or (
                isinstance(finding.error, Unreadable) and copy.unreadable + 1 >= PERSISTENT
            ):
                seen.append(finding)
            else:
                self.stay(version, "failed", f"it is {finding.reason}; it was left, and a rerun tries again")
        return seen

    def record(self, tx: Tx, done: str, message: str) -> None:
        run = self._batch.run
        proofs.forget(tx, self._retired, done, message)
        run.counts[done] += len(self._retired)
        for version, word, reason in self._stayed:
            run.counts[word] += 1
            run.problem(tx, version, self._store_id, word, reason)
