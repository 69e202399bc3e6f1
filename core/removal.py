"""The last steps of a move or a trim: read the copy, prove it spare, delete it, and account for it."""

from collections.abc import Mapping, Sequence

from archops.core import proofs, shelving, verdicts
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.health import Verdict
from archops.core.jobs.batch import Batch
from archops.core.proofs import Claim, Proof
from archops.core.tape import witnesses as tape
from archops.core.transfer import Transfer
from archops.core.verdicts import Finding, by_store
from archops.storage.contract import Ability, Info, Key, Space, Store
from archops.storage.errors import Changed, Locked, StoreError, Unreachable


class Removal:
    """Removes copies from the store whose queue the batch came from."""

    def __init__(self, batch: Batch, transfer: Transfer, *, trim: bool) -> None:
        self._batch, self._transfer, self._trim = batch, transfer, trim
        self._store_id = batch.store_id or 0
        self._stayed: list[tuple[Version, str, str]] = []
        self._aliases: list[tuple[Version, int]] = []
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
            free = await self._unlocked(store, list(witnesses))
            claims = [Claim(seen, witnesses[seen.version]) for seen in await self._read(free)]
        hearing = tape.Hearing()
        if cached := tape.doubted(batch, {claim.seen.version: claim.witnesses for claim in claims}):
            await batch.run.write(self._transfer.record)
            hearing = await tape.hear(batch, self._transfer, cached)
            claims = [Claim(seen, hearing.upheld(seen.version, some)) for seen, some in claims]

        def record_and_prove(tx: Tx) -> list[Proof | str]:
            if cached:
                verdicts.record(tx, batch, hearing.findings)
            else:
                self._transfer.record(tx)
            return proofs.prove(tx, claims, trim=self._trim)

        proven = []
        for claim, answer in zip(claims, await batch.run.write(record_and_prove), strict=True):
            if isinstance(answer, Proof):
                proven.append(answer)
            else:
                self.stay(claim.seen.version, *hearing.doubts.get(claim.seen.version, ("blocked", answer)))
        if isinstance(store, Unreachable):
            return
        homes = {proof.seen.version: proof.key for proof in proven}
        proven = await self._try_out(store, proven, witnesses)
        for proof, outcome in zip(proven, await proofs.retire(batch, store, proven), strict=True):
            if isinstance(outcome, Changed):
                self.stay(proof.seen.version, "blocked", "it changed just before its delete, and was left")
            elif isinstance(outcome, StoreError):
                self._undeleted(proof.seen.version, outcome)
            else:
                self._retired.append((proof, outcome))
        stayed = [v for v, _, _ in self._stayed if v in homes and v.copies[self._store_id].key != homes[v]]
        await shelving.move(batch, self._store_id, store, {version: homes[version] for version in stayed})

    def _undeleted(self, version: Version, error: StoreError) -> None:
        word = "blocked" if isinstance(error, Locked) else "failed"
        self.stay(version, word, f"it could not be deleted: {error}")

    async def _unlocked(self, store: Store | Unreachable, versions: list[Version]) -> list[Version]:
        """A copy that the store will not give up is never marked as retiring, and so still counts."""
        if isinstance(store, Unreachable) or Ability.LOCK not in store.abilities:
            return versions
        answers = await store.deletable_many([version.copies[self._store_id].key for version in versions])
        for version, error in zip(versions, answers, strict=True):
            if error:
                self._undeleted(version, error)
        return [version for version, error in zip(versions, answers, strict=True) if not error]

    async def _try_out(
        self, store: Store, proven: Sequence[Proof], witnesses: Mapping[Version, Mapping[int, Info]]
    ) -> list[Proof]:
        """Give the proofs that stand a trial (safety rule 2).

        A witness that this batch did not write may be the doomed file itself, in a folder that both
        stores reach by different means. So the copy first steps aside, and its witnesses must stay.
        """
        here, landings = self._store_id, self._transfer.landings
        doubted = [
            proof.seen.version
            for proof in proven
            if proof.seen.verdict == Verdict.OK
            and not any(each.done and not each.found for each in landings.get(proof.seen.version, ()))
            and Ability.RENAME in store.abilities
            and proof.key != proof.seen.version.private
        ]
        aside = {version: version.private for version in doubted}
        failed = set()
        for version, error in zip(doubted, await shelving.move(self._batch, here, store, aside), strict=True):
            if error:
                failed.add(version)
                self._undeleted(version, error)
        pairs = [(s, version) for version in doubted if version not in failed for s in witnesses[version]]
        for store_id, versions in by_store(pairs).items():
            failed |= await self._gone_from(store_id, [v for v in versions if v not in failed])
        return [proof for proof in proven if proof.seen.version not in failed]

    async def _gone_from(self, store_id: int, versions: Sequence[Version]) -> set[Version]:
        """The versions whose witness in this store is not to be seen now."""
        batch, gone = self._batch, set()
        keys = [self._transfer.key_in(store_id, version) for version in versions]
        answers = await batch.run.engine.store(batch.estate.stores[store_id]).exists_many(keys)
        witness = f"the copy in {batch.name(store_id)}"
        for version, there in zip(versions, answers, strict=True):
            if isinstance(there, Info):
                continue
            gone.add(version)
            if there is None:
                self._aliases.append((version, store_id))
                self.stay(version, "blocked", f"{witness} is this very file, seen by another way")
            else:
                self.stay(version, "failed", f"{witness} could not be seen: {there}")
        return gone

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
            if finding.verdict or finding.persistent:
                seen.append(finding)
            else:
                word = tape.WAITING if tape.under_way(self._batch, finding.error) else "failed"
                self.stay(version, word, f"it was left ({finding.reason}), and a rerun tries again")
        return seen

    def record(self, tx: Tx, done: str, message: str) -> None:
        run = self._batch.run
        proofs.forget(tx, self._retired, done, message)
        for version, store_id in self._aliases:  # that was never a copy, so this one counts again
            c = t.copy.c
            tx.run(t.copy.delete().where(c.version_id == version.id, c.store_id == store_id))
            tx.set(t.copy, version.copies[self._store_id].id, retiring=False, stamp=c.stamp + 1)
            tx.touched.add(version.file_id)
        run.counts[done] += len(self._retired)
        for version, word, reason in self._stayed:
            waits = word == tape.WAITING  # a worker asks again and again, and must not flood the log
            run.counts[word := "blocked" if waits else word] += 1
            run.problem(tx, version, self._store_id, word, reason, event=not waits)
