"""The only code that deletes from a store (safety rule 1).

`retire` takes proofs, and only `prove` makes them; `erase` takes orders, and only `condemn` makes those.
The other functions remove nothing that is a copy: partial writes, what a refused batch wrote,
checksum lists and backups that newer ones have replaced, and synced files that the archive keeps.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlalchemy import select

from archops.core import health
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, by_id
from archops.core.health import Verdict
from archops.core.jobs.batch import Batch
from archops.core.landing import Landing
from archops.core.verdicts import EDITED, Finding
from archops.storage.contract import Ability, Info, Key, Kind, Reading, Store
from archops.storage.errors import NotFound, StoreError, Unreachable
from archops.storage.layout import BACKUPS, LISTS, PARTIAL, RESTORING, quarantine_key
from archops.storage.names import printable

_SEAL = object()


class Claim(NamedTuple):
    """The wish to remove one copy, with what this job has read."""

    seen: Finding
    """The copy itself, as just read."""
    witnesses: Mapping[int, Info]
    """By store: the other copies that were read from their medium, and matched."""


@dataclass(frozen=True, slots=True)
class Proof:
    seen: Finding
    seal: object = field(repr=False)

    @property
    def key(self) -> Key:
        """Where the copy is now."""
        return self.seen.version.copies[self.seen.copy.store_id].key

    def __post_init__(self) -> None:
        if self.seal is not _SEAL:
            raise TypeError("only `prove` makes proofs")


def prove(tx: Tx, claims: Sequence[Claim], *, trim: bool) -> list[Proof | str]:
    """Check each claim against the catalogue as it is now, and mark its copy as retiring.

    A move needs one witness, and a level still met. A trim needs witnesses that meet the level
    by themselves. A claim that fails gives the reason. `tx` must be a write transaction, which
    locks the catalogue, and there must be one claim at most for a version.
    """
    now = by_id(tx, [claim.seen.version.id for claim in claims])
    answers = [
        _objection(tx, claim, now[claim.seen.version.id], trim) or Proof(claim.seen, _SEAL)
        for claim in claims
    ]
    proven = [answer.seen for answer in answers if isinstance(answer, Proof)]
    if proven:
        marked = t.copy.update().where(among(t.copy.c.id, [seen.copy.id for seen in proven]))
        tx.run(marked.values(retiring=True, stamp=t.copy.c.stamp + 1))
        tx.touched.update(seen.version.file_id for seen in proven)
    return answers


def _objection(tx: Tx, claim: Claim, version: Version, trim: bool) -> str | None:
    seen, estate = claim.seen, tx.estate
    copy = version.copies.get(seen.copy.store_id)
    if copy is None or copy.id != seen.copy.id or copy.key != seen.copy.key or copy.moving_to:
        return "the copy changed in the catalogue meanwhile"
    if seen.verdict == Verdict.CORRUPT and seen.info and copy.edited(seen.info):
        return EDITED
    remaining = estate.good(version.marks, without=(copy.store_id,))
    place = seen.info and seen.info.place
    if place is not None and any(info.place == place for info in claim.witnesses.values()):
        return "the other copy is the very same file, and no backup of it"
    witnesses = [store for store in remaining if store in claim.witnesses]
    if not witnesses:
        return "no other good copy was read in this job"
    if estate.shortfall(version.collection_id, witnesses if trim else remaining):
        demand = health.demand(estate.collections[version.collection_id].level)
        return f"without it the level ({demand}) would not be met"
    return None


async def retire(batch: Batch, store: Store, proofs: Sequence[Proof]) -> list[Key | StoreError | None]:
    """Delete the proven copies; give an error, or for bad bytes their key in quarantine."""
    outcomes: dict[int, Key | StoreError | None] = dict.fromkeys(range(len(proofs)))
    good = {n: proof for n, proof in enumerate(proofs) if proof.seen.verdict == Verdict.OK}
    answers = await store.delete_many([(proof.key, proof.seen.info) for proof in good.values()])
    outcomes.update(zip(good, answers, strict=True))
    bad = {n: p.key for n, p in enumerate(proofs) if p.seen.verdict in (None, Verdict.CORRUPT)}
    moves = [(key, quarantine_key(key, batch.run.engine.around.new_id()[:16])) for key in bad.values()]
    for n, (_, new), error in zip(bad, moves, await store.rename_many(moves), strict=True):
        outcomes[n] = None if isinstance(error, NotFound) else error or new
    if proofs and (gone := await batch.vanished(proofs[0].seen.copy.store_id)):
        return [Unreachable(f"the store vanished: {gone}")] * len(proofs)
    return list(outcomes.values())


def forget(tx: Tx, retired: Sequence[tuple[Proof, Key | None]], kind: str, message: str) -> None:
    """Take retired copies out of the catalogue."""
    for proof, quarantined in retired:
        version, store_id = proof.seen.version, proof.seen.copy.store_id
        if quarantined:
            note = f"bytes went to {printable(quarantined)}: {proof.seen.reason}"
            version.event(tx, "quarantined", note, store_id, "warning")
        version.event(tx, kind, message, store_id)
        tx.touched.add(version.file_id)
    if retired:
        tx.run(t.copy.delete().where(among(t.copy.c.id, [proof.seen.copy.id for proof, _ in retired])))


@dataclass(frozen=True, slots=True)
class Order:
    """The proof for a purge."""

    version: Version
    seal: object = field(repr=False)

    def __post_init__(self) -> None:
        if self.seal is not _SEAL:
            raise TypeError("only `condemn` makes orders")


def condemn(tx: Tx, versions: Sequence[Version], hosted: bool) -> dict[Version, Order]:
    """Mark every copy as retiring. A current version can go only if it is `hosted`: a peer's, who has the proof."""
    now = by_id(tx, [version.id for version in versions])
    going = [v for v in versions if v.id in now and (hosted or now[v.id].superseded_at is not None)]
    if going:
        marked = t.copy.update().where(among(t.copy.c.version_id, [version.id for version in going]))
        tx.run(marked.values(retiring=True, stamp=t.copy.c.stamp + 1))
        tx.touched.update(version.file_id for version in going)
    return {version: Order(now[version.id], _SEAL) for version in going}


async def erasable(
    store: Store, store_id: int, versions: Sequence[Version], keep: bool
) -> list[Info | StoreError | None]:
    """How each copy looks, or why it must stay."""
    copies, found = [version.copies[store_id] for version in versions], list[Info | StoreError | None]()
    for copy, there in zip(copies, await store.exists_many([copy.key for copy in copies]), strict=True):
        if copy.moving_to:
            there = StoreError("a rename of its copy is still in doubt")
        elif isinstance(there, Info) and not keep and (there.kind != Kind.FILE or copy.edited(there)):
            there = StoreError("the copy's mtime has changed, so it may be somebody's edit; move it away")
        found.append(there)
    return found


async def erase(batch: Batch, store_id: int, orders: Sequence[Order], keep: bool) -> list[StoreError | None]:
    """Delete their copies in one store; or with `keep`, quarantine them. One that looks edited is left."""
    if isinstance(store := await batch.open(store_id), Unreachable):
        return [store] * len(orders)
    found = list(enumerate(await erasable(store, store_id, [order.version for order in orders], keep)))
    errors: dict[int, StoreError | None] = {n: there for n, there in found if isinstance(there, StoreError)}
    doomed = {
        n: (orders[n].version.copies[store_id].key, there) for n, there in found if isinstance(there, Info)
    }
    if not keep:
        errors.update(zip(doomed, await store.delete_many(list(doomed.values())), strict=True))
    elif Ability.RENAME in store.abilities:
        moves = [
            (key, quarantine_key(key, batch.run.engine.around.new_id()[:16])) for key, _ in doomed.values()
        ]
        errors.update(zip(doomed, await store.rename_many(moves), strict=True))
    gone = await batch.vanished(store_id)
    return [gone or errors.get(n) for n in range(len(orders))]


async def withdraw(batch: Batch, store_id: int, deliveries: Sequence[Landing]) -> None:
    """Delete what this batch wrote for versions that were never entered. Their source still has the bytes."""
    c, keys = t.copy.c, [each.key for each in deliveries]
    claimed = select(c.key).where(c.store_id == store_id, among(c.key, keys))
    taken = {row.key for row in await batch.run.engine.read(lambda tx: tx.rows(claimed))}
    ours = [(d.key, d.info) for d in deliveries if d.done and not d.staged and d.key not in taken]
    if ours and not isinstance(store := await batch.open(store_id), Unreachable):
        await store.delete_many(ours)


async def drop_synced(tree: Store, readings: Mapping[Key, Reading], kept: Mapping[Key, bytes]) -> set[Key]:
    """Delete a user's files whose bytes were just read, and are those that the archive says it keeps."""
    going = [(key, reading.info) for key, reading in readings.items() if reading.digest == kept.get(key)]
    return {
        key for (key, _), error in zip(going, await tree.delete_many(going), strict=True) if error is None
    }


async def discard(store: Store, keys: Sequence[Key]) -> None:
    """Remove partial writes. Their bytes came from a source that still has them."""
    if not all(key.startswith((PARTIAL + b"/", RESTORING)) for key in keys):
        raise ValueError("only partial writes may be deleted without a proof")
    await store.delete_many([(key, None) for key in keys])


async def supersede(store: Store, keys: Sequence[Key]) -> list[Key]:
    """Remove checksum lists or backups whose successors were read back. Give those that are gone."""
    if not all(key.startswith((LISTS + b"/", BACKUPS + b"/")) for key in keys):
        raise ValueError("only lists and backups may be superseded without a proof")
    answers = await store.delete_many([(key, None) for key in keys])
    return [key for key, error in zip(keys, answers, strict=True) if error is None]


async def sweep(store: Store, below: Key, alive: Callable[[str], bool]) -> None:
    """Discard the partial writes of holders that are dead. A failure only leaves them for next time."""
    if Ability.LIST not in store.abilities:
        return
    with suppress(StoreError):
        keys = [e.key async for page in store.entries(below) for e in page if e.info.kind == Kind.FILE]
        holders = {key: key[len(below) + 1 :].partition(b"/")[0].decode("ascii", "replace") for key in keys}
        dead = {holder for holder in set(holders.values()) if holder.isalnum() and not alive(holder)}
        await discard(store, [key for key, holder in holders.items() if holder in dead])
