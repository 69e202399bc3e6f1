"""Feeds the pipeline from a version's copies, trying the next when one turns out bad."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from archops.core import verdicts
from archops.core.catalogue.versions import Version
from archops.core.estate import Estate
from archops.core.health import DAMAGED, Verdict
from archops.core.jobs.batch import Batch
from archops.core.pipeline import Delivery, Load, carry
from archops.core.verdicts import Finding
from archops.storage.contract import Info, Store
from archops.storage.errors import NeedsRecall, StoreError, Unreachable

Wanted = Mapping[Version, Sequence[Delivery]]


class Lost(StoreError):
    """Every copy was read, and none is good."""


class Source(Protocol):
    async def feed(self, wanted: Wanted, targets: Mapping[int, Store]) -> None:
        """Write each delivery, or give it an error."""

    async def learn(self, versions: Sequence[Version]) -> Mapping[Version, StoreError]:
        """Fill in the digests of new versions; give the failures."""

    def original(self, version: Version) -> Info | None:
        """The user's file that is being taken in, if any."""


def ranked(estate: Estate, version: Version, first: int | None, slow: Collection[int]) -> list[int]:
    """The stores to read from, the best last. Even a bad copy is worth a try: only the right bytes pass."""

    def merit(store_id: int) -> tuple[object, ...]:
        copy, view = version.copies[store_id], estate.stores[store_id]
        sound = copy.verdict == Verdict.OK and not copy.unreadable and not copy.retiring
        return (
            sound,
            store_id == first,
            not view.suspect,
            store_id not in slow,
            not view.settings.cold,
            -store_id,
        )

    stores = [store for store in version.copies if not estate.stores[store].gone]
    return sorted(stores, key=merit) if len(stores) > 1 else stores


class Copies:
    def __init__(self, batch: Batch, first: int | None = None) -> None:
        self._batch, self._first = batch, first
        self.read: dict[tuple[Version, int], Info] = {}
        """The copies that were read and matched, by version and store."""
        self.findings: dict[tuple[Version, int], Finding] = {}
        """What is to be recorded about the copies that were examined."""

    async def learn(self, versions: Sequence[Version]) -> Mapping[Version, StoreError]:
        return {}

    def original(self, version: Version) -> Info | None:
        return None

    async def examine(
        self, store_id: int, versions: Sequence[Version], *, flush: bool = False
    ) -> list[Finding]:
        found = await verdicts.examine(self._batch, store_id, versions, flush=flush, as_source=True)
        for finding in found:
            self.findings[finding.version, store_id] = finding
            if finding.verdict == Verdict.OK and finding.info:
                self.read[finding.version, store_id] = finding.info
                self._batch.run.reach.good_reads[store_id] += 1
        return found

    def _candidates(self, version: Version) -> list[int]:
        stores = ranked(self._batch.estate, version, self._first, self._batch.run.reach.locating)
        return [s for s in stores if (version, s) not in self.findings or (version, s) in self.read]

    async def feed(self, wanted: Wanted, targets: Mapping[int, Store]) -> None:
        options = {version: self._candidates(version) for version in wanted}
        troubles: dict[Version, StoreError] = {}
        tried_twice: set[tuple[Version, int]] = set()
        while options:
            turn: dict[int, list[Version]] = defaultdict(list)
            for version, stores in list(options.items()):
                if stores:
                    turn[stores.pop()].append(version)
                    continue
                del options[version]
                for delivery in wanted[version]:
                    delivery.starve(troubles.get(version) or self._no_source(version))
            for store_id, versions in turn.items():
                failed = await self._carry(store_id, versions, wanted, targets)
                for version in versions:
                    if version not in failed:
                        del options[version]
                for version, error in failed.items():
                    if isinstance(error, Unreachable):
                        troubles[version] = Unreachable(
                            f"{self._batch.name(store_id)} is unreachable: {error}"
                        )
                doubted = [version for version, error in failed.items() if not isinstance(error, Unreachable)]
                for finding in await self.examine(store_id, doubted):
                    version = finding.version
                    if finding.verdict == Verdict.OK and (version, store_id) not in tried_twice:
                        self.findings[version, store_id] = finding._replace(reason=str(failed[version]))
                        tried_twice.add((version, store_id))
                        options[version].append(store_id)
                    elif isinstance(finding.error, NeedsRecall):
                        troubles[version] = NeedsRecall(
                            f"the copy in {self._batch.name(store_id)} {finding.reason}"
                        )
                    elif finding.verdict in (None, Verdict.OK):
                        troubles[version] = StoreError(
                            f"reading {self._batch.name(store_id)}: {failed[version]}"
                        )

    def _no_source(self, version: Version) -> StoreError:
        for store_id, mark in version.marks.items():
            finding = self.findings.get((version, store_id))
            if finding and finding.verdict is None and mark not in DAMAGED:
                return StoreError(f"the copy in {self._batch.name(store_id)} is {finding.reason}")
        return Lost("no good copy is left")

    async def _carry(
        self, store_id: int, versions: Sequence[Version], wanted: Wanted, targets: Mapping[int, Store]
    ) -> dict[Version, StoreError]:
        store = await self._batch.open(store_id, as_source=True)
        if isinstance(store, Unreachable):
            return dict.fromkeys(versions, store)
        loads = [Load(version, version.copies[store_id].key, wanted[version]) for version in versions]
        await carry(store, loads, targets, self._batch.meter)
        for load in loads:
            if load.info:
                self.read[load.version, store_id] = load.info
                self._batch.run.reach.good_reads[store_id] += 1
                if (copy := load.version.copies[store_id]).verdict != Verdict.OK:
                    self.findings[load.version, store_id] = Finding(load.version, copy, Verdict.OK, load.info)
        return {load.version: load.error for load in loads if load.error}
