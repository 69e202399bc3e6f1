"""Makes verified copies of a batch's versions in stores, and records them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from archops.core import damage, pipeline, proofs, shelving, verdicts
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.health import Verdict
from archops.core.jobs.batch import Batch
from archops.core.landing import Approach, Blocked, Landing
from archops.core.pipeline import Mismatch
from archops.core.sources import Copies, Lost, Source
from archops.core.tasks import together
from archops.storage.contract import Ability, Key, Store
from archops.storage.errors import UNMOVED, BadName, Locked, NeedsRecall, NotFound, Unreachable
from archops.storage.layout import PARTIAL, partial_key, quarantine_key
from archops.storage.names import printable

Choice = Callable[[Version, Sequence[int], Collection[int]], Sequence[int]]
"""From a version, the stores with a good copy and the stores tried: the next stores to try."""


class Transfer:
    """With `mend`, an attended job may also replace a copy that looks edited.

    `copies` reads the archive's own copies, if plain `Copies` will not do.
    """

    def __init__(
        self, batch: Batch, source: Source | None = None, *, first: int | None = None, mend: bool = False,
        copies: Copies | None = None,
    ):  # fmt: skip
        self.batch, self._mend = batch, mend
        self.copies = copies or Copies(batch, first)
        self._source = source or self.copies
        self.landings: dict[Version, list[Landing]] = defaultdict(list)
        self._quarantined: list[tuple[Landing, Key, str]] = []

    def good(self, version: Version) -> list[int]:
        """The stores in which the version will have a good copy once this is recorded."""
        good = [s for s in self.batch.estate.good(version.marks) if not self._found_bad(version, s)]
        made = [
            each.target for each in self.landings.get(version, ()) if each.done and each.target not in good
        ]
        return [*good, *(store for store in made if self.batch.estate.stores[store].counts)]

    def key_in(self, store_id: int, version: Version) -> Key:
        landed = [
            each.key for each in self.landings.get(version, ()) if each.target == store_id and each.done
        ]
        return landed[0] if landed else version.copies[store_id].key

    def _found_bad(self, version: Version, store_id: int) -> bool:
        finding = self.copies.findings.get((version, store_id))
        return finding is not None and finding.verdict not in (None, Verdict.OK)

    async def fill(self, versions: Sequence[Version], choose: Choice) -> None:
        """Copy to the stores that `choose` names, and ask again for the versions where one failed."""
        while versions:
            tried = {
                version: [each.target for each in self.landings.get(version, ())] for version in versions
            }
            landings = await self.send({v: choose(v, self.good(v), tried[v]) for v in versions})
            versions = list(
                dict.fromkeys(each.version for each in landings if each.error and not each.starved)
            )

    async def send(self, orders: Mapping[Version, Sequence[int]]) -> list[Landing]:
        """Copy each version to its stores. Safe to repeat after a stop at any line."""
        by_target: dict[int, list[Landing]] = defaultdict(list)
        for version, targets in orders.items():
            mode = None if version.mode is None else version.mode & 0o666 | 0o600
            for target in targets:
                by_target[target].append(landing := Landing(version, target, mode=mode))
                self.landings[version].append(landing)
        stores: dict[int, Store] = {}
        approaches: dict[int, Approach] = {}
        for target, landings in by_target.items():
            store = await self.batch.open(target)
            if isinstance(store, Unreachable):
                for landing in landings:
                    landing.error = store
                continue
            if target not in self.batch.run.swept:
                self.batch.run.swept.add(target)
                await proofs.sweep(store, PARTIAL, self.batch.run.engine.presence.alive)
            stores[target] = store
            approaches[target] = Approach(self.batch, target, store, self._source, self.copies, self._mend)
            await approaches[target].prepare(landings)
        everything = [landing for landings in by_target.values() for landing in landings]
        await self._write(everything, stores)
        misnamed = [each for each in everything if isinstance(each.error, BadName)]
        for target, approach in approaches.items():
            await approach.prepare_private([_afresh(each) for each in misnamed if each.target == target])
        await self._write(misnamed, stores)
        for target in stores:
            if any(each.done for each in by_target[target]) and (gone := await self.batch.vanished(target)):
                for landing in by_target[target]:
                    landing.error = gone
        return everything

    async def _write(self, landings: Sequence[Landing], stores: Mapping[int, Store]) -> None:
        wanted: dict[Version, list[Landing]] = defaultdict(list)
        by_target: dict[int, list[Landing]] = defaultdict(list)
        for landing in landings:
            if not landing.error and not landing.found:
                store = stores[landing.target]
                direct = landing.version.size <= store.atomic_up_to and not (
                    landing.displaces or landing.shelves
                )
                if Ability.RENAME in store.abilities and not direct:
                    self.batch.staged += 1
                    landing.staged = partial_key(self.batch.run.holder, self.batch.number, self.batch.staged)
                wanted[landing.version].append(landing)
                by_target[landing.target].append(landing)
        if wanted:
            await self._source.feed(wanted, stores)
            await together([self._land(target, stores[target], some) for target, some in by_target.items()])

    async def _land(self, target: int, store: Store, landings: Sequence[Landing]) -> None:
        def verified() -> list[Landing]:
            return [landing for landing in landings if landing.done]

        await pipeline.read_back(store, [landing for landing in landings if landing.written])
        renames = Ability.RENAME in store.abilities
        garbled = [each for each in landings if each.written and isinstance(each.error, Mismatch) and renames]
        await self._quarantine(store, [(each, each.staged or each.key, str(each.error)) for each in garbled])
        await self._quarantine(
            store, [(each, each.key, each.displaces) for each in verified() if each.displaces]
        )
        shelvers = [(landing, landing.shelves) for landing in verified() if landing.shelves]
        failures = await shelving.move(self.batch, target, store, {old: old.private for _, old in shelvers})
        for (landing, _), failure in zip(shelvers, failures, strict=True):
            landing.error = BadName(str(failure)) if isinstance(failure, UNMOVED) else failure
        copied = [landing for landing in verified() if landing.staged and store.renames_by_copy]
        await pipeline.put_in_place(store, verified())
        if copied := [landing for landing in copied if landing.done]:
            await pipeline.read_back(store, copied)
            spoilt = [landing for landing in copied if isinstance(landing.error, Mismatch)]
            await self._quarantine(store, [(each, each.key, "its rename changed it") for each in spoilt])
        spare = [each for each in landings if each.staged and each.written and each not in garbled]
        await proofs.discard(store, [landing.staged or b"" for landing in spare])

    async def _quarantine(self, store: Store, cases: Sequence[tuple[Landing, Key, str]]) -> None:
        moves = [
            (key, quarantine_key(key, self.batch.run.engine.around.new_id()[:16])) for _, key, _ in cases
        ]
        for (landing, _, why), (_, new), error in zip(
            cases, moves, await store.rename_many(moves), strict=True
        ):
            if error is None:
                self._quarantined.append((landing, new, why))
            elif isinstance(error, Locked | NeedsRecall):  # the bad bytes stay, and the copy gets another key
                landing.error = landing.error or BadName(str(error))
            elif not isinstance(error, NotFound):
                landing.error = landing.error or error

    def record(self, tx: Tx) -> None:
        """Catalogue the copies made and what was found on the way. New versions need their ids first."""
        replaced = {
            (each.version, each.target) for some in self.landings.values() for each in some if each.done
        }
        findings = self.copies.findings
        verdicts.record(tx, self.batch, [f for at, f in findings.items() if at not in replaced or f.reason])
        for landing, key, why in self._quarantined:
            message = f"bytes went to {printable(key)}: {why}"
            landing.version.event(tx, "quarantined", message, landing.target, "warning")
        added: list[dict[str, Any]] = []
        garbled: dict[int, int] = defaultdict(int)
        for version, landings in self.landings.items():
            for landing in landings:
                if landing.done:
                    self._record_copy(tx, version, landing, added)
                elif landing.written and isinstance(landing.error, Mismatch):
                    garbled[landing.target] += 1
        tx.insert(t.copy, added)
        for store_id, count in garbled.items():
            if count >= tx.config.archive.suspect.all_of:
                verdicts.suspect(tx, store_id, f"{count:,} writes in one batch read back differently")

    def _record_copy(self, tx: Tx, version: Version, landing: Landing, added: list[dict[str, Any]]) -> None:
        assert landing.info
        row = {
            "key": landing.key,
            "folded": shelving.folded(tx, landing.target, landing.key),
            "verdict": "ok",
            "verdict_at": tx.now,
            "retiring": False,
            "mtime_ns": landing.info.mtime_ns,
            "place": landing.info.place,
        }
        tx.touched.add(version.file_id)
        if own := version.copies.get(landing.target):
            clean = {"unchecked": None, "unchecked_at": None, "unreadable": 0}
            tx.set(t.copy, own.id, **row, **clean, stamp=t.copy.c.stamp + 1)
            if own.verdict == Verdict.CORRUPT:
                damage.record(tx, {own.id: None})
            kind, message = (
                ("ok", "read and matched") if landing.found else ("repaired", "replaced and read back")
            )
        else:
            row |= {
                "version_id": version.id,
                "store_id": landing.target,
                "collection_id": version.collection_id,
            }
            added.append(row)
            kind, message = (
                "copied",
                "found in place, read and matched" if landing.found else "written and read back",
            )
        version.event(tx, kind, message, landing.target)

    def report(self, tx: Tx, landing: Landing) -> str:
        """List a landing that failed among the job's problems, and give the word for it."""
        error = landing.error
        word = "lost" if isinstance(error, Lost) else "blocked" if isinstance(error, Blocked) else "failed"
        quiet = isinstance(error, Unreachable)
        self.batch.run.problem(tx, landing.version, landing.target, word, str(error), event=not quiet)
        return word


def _afresh(landing: Landing) -> Landing:
    landing.error = landing.info = landing.staged = None
    landing.written = False
    return landing
