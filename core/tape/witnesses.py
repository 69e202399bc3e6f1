"""When a copy behind a disk cache may prove a delete (safety rule 1).

A write reaches only the cache. So the copy must be shown to be on a volume, and where the store
can release, it must be released, recalled and read.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from archops.core import verdicts
from archops.core.catalogue.versions import Version, by_id
from archops.core.health import Mark, Verdict
from archops.core.jobs.batch import Batch
from archops.core.tape.recall import Recalling
from archops.core.transfer import Transfer
from archops.core.verdicts import Finding, by_store
from archops.storage.contract import Ability, Info, Location
from archops.storage.errors import NeedsRecall, StoreError

Witnesses = Mapping[Version, Mapping[int, Info]]
WAITING = "waiting"
"""The word for a copy that stays only until a store has caught up. It is reported as `blocked`."""


@dataclass
class Hearing:
    """What came of asking the tapes."""

    doubts: dict[Version, tuple[str, str]] = field(default_factory=dict)
    """The word and the reason, for each version that lost a witness."""
    dismissed: dict[Version, list[int]] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    """To be recorded before any proof is made."""

    def dismiss(self, version: Version, store_id: int, word: str, reason: str) -> None:
        self.doubts[version] = word, reason
        self.dismissed.setdefault(version, []).append(store_id)

    def upheld(self, version: Version, witnesses: Mapping[int, Info]) -> dict[int, Info]:
        return {s: info for s, info in witnesses.items() if s not in self.dismissed.get(version, ())}


def doubted(batch: Batch, witnesses: Witnesses) -> dict[int, list[Version]]:
    """By store: the versions whose witness may have been read from a cache."""
    cached = batch.run.reach.locating
    return by_store([(s, version) for version, some in witnesses.items() for s in some if s in cached])


def under_way(batch: Batch, error: StoreError | None) -> bool:
    """Whether the error only says that a recall which this job asked for has not come yet."""
    return isinstance(error, NeedsRecall) and any(s in batch.run.reach.pending for s in batch.recalls)


def _not_on_tape(batch: Batch, store_id: int) -> tuple[str, str]:
    batch.run.reach.pending[store_id] = "writes to tape"
    return WAITING, f"its copy in {batch.name(store_id)} is not on a volume yet; run this again once it is"


async def early(batch: Batch, store_id: int, versions: Sequence[Version]) -> dict[Version, tuple[str, str]]:
    """The versions whose copy is known to be only in the cache, so that it is not worth reading again."""
    held = [version for version in versions if version.marks.get(store_id) == Mark.OK]
    if store_id not in batch.run.reach.locating or not held:
        return {}
    if isinstance(store := await batch.open(store_id), StoreError):
        return {}
    places = await store.locate_many([version.copies[store_id].key for version in held])
    return {
        version: _not_on_tape(batch, store_id)
        for version, at in zip(held, places, strict=True)
        if isinstance(at, Location) and not at.on_tape
    }


async def hear(batch: Batch, transfer: Transfer, cases: Mapping[int, Sequence[Version]]) -> Hearing:
    """Question the witnesses in `cases`. The transfer must have been recorded."""
    hearing = Hearing()
    ids = [version.id for versions in cases.values() for version in versions]
    now = await batch.run.engine.read(lambda tx: by_id(tx, ids))
    for store_id, versions in cases.items():
        store, copy = await batch.open(store_id), f"its copy in {batch.name(store_id)}"
        present = [version for version in versions if store_id in now[version.id].copies]
        if not isinstance(store, Recalling):
            for version in versions:
                hearing.dismiss(version, store_id, "failed", f"{copy} could not be located: {store}")
            continue
        keys = {version: now[version.id].copies[store_id].key for version in present}
        unread = [v for v in present if keys[v] not in store.fetched or store.read.get(keys[v]) is None]
        cached, offline = [], []
        for version, at in zip(unread, await store.locate_many([keys[v] for v in unread]), strict=True):
            if isinstance(at, StoreError):
                hearing.dismiss(version, store_id, "failed", f"{copy} could not be located: {at}")
            elif not at.on_tape:
                hearing.dismiss(version, store_id, *_not_on_tape(batch, store_id))
            elif Ability.RELEASE not in store.abilities:
                offline += [] if at.online else [version]
            elif transfer.good(version) == [store_id]:
                hearing.dismiss(
                    version, store_id, "blocked", f"{copy} is the last good one, so it is not released"
                )
            else:
                cached.append(version)
        errors = await store.release_many([keys[v] for v in cached])
        places = await store.locate_many([keys[v] for v in cached])
        for version, error, at in zip(cached, errors, places, strict=True):
            if error or isinstance(at, StoreError) or at.online:
                cause = error or (at if isinstance(at, StoreError) else "it is still in the disk cache")
                hearing.dismiss(version, store_id, "failed", f"{copy} could not be released: {cause}")
            else:
                offline.append(version)
        findings = await verdicts.examine(batch, store_id, [now[version.id] for version in offline])
        hearing.findings += findings
        for version, finding in zip(offline, findings, strict=True):
            if finding.verdict != Verdict.OK:
                waits = under_way(batch, finding.error)
                reason = f"{copy} was not read back from its volume: {finding.reason}"
                hearing.dismiss(version, store_id, WAITING if waits else "failed", reason)
    return hearing
