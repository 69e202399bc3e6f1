"""A version's further digests: those that came with it, and those of an algorithm that its level took up later.

Each is taken from bytes that gave the version's own digest in the same read, and never changes.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import select

from archops.core import blocks, hashing
from archops.core.catalogue import outward as o
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import by_id
from archops.core.jobs.batch import Batch
from archops.storage.contract import Ability, Key, Meter, Reading, Store
from archops.storage.errors import StoreError, Unreachable

_d = o.digest.c


class Ask(NamedTuple):
    key: Key
    algorithm: str
    digest: bytes
    version_id: int
    collection_id: int
    block: int = 0
    """The size of the blocks whose digests are to be taken as well."""


def known(tx: Tx, version_ids: Sequence[int]) -> dict[int, dict[str, bytes]]:
    found: dict[int, dict[str, bytes]] = defaultdict(dict)
    for version_id, algorithm, value in tx.rows(
        select(_d.version_id, _d.algorithm, _d.value).where(among(_d.version_id, version_ids))
    ):
        found[version_id][algorithm] = value
    return found


def add(tx: Tx, taken: Mapping[int, Mapping[str, bytes]], *, supplied: bool) -> dict[int, dict[str, bytes]]:
    """Record digests by version id. Give those that are new."""
    have = known(tx, list(taken)) if taken else {}
    new = {v: {name: d for name, d in some.items() if name not in have[v]} for v, some in taken.items()}
    rows = [
        {"version_id": v, "algorithm": name, "value": value, "supplied": supplied}
        for v, some in new.items()
        for name, value in some.items()
    ]
    tx.insert(o.digest, rows)
    return {version_id: some for version_id, some in new.items() if some}


def learn(tx: Tx, taken: Mapping[int, Mapping[str, bytes]]) -> None:
    """Record the digests that an audit took for a changed level."""
    new = add(tx, taken, supplied=False)
    for version in by_id(tx, list(new)).values():
        for name, value in new[version.id].items():
            message = (
                f"version {version.number}, {name} {value.hex()}, read together with its {version.algorithm}"
            )
            version.event(tx, "digest", message, None)


async def read(
    batch: Batch, store: Store, asks: Sequence[Ask], *, flush: bool = False, meter: Meter | None = None
) -> Sequence[Reading | StoreError]:
    """Read copies for a verdict. A reading has the version's own digest only if the bytes are the version's.

    A version whose level now has another algorithm is judged by that one once it is known. Until then an
    audit takes both in one read, and leaves the new one in `batch.learnt`; block digests, in `batch.blocks`.
    """
    current: dict[int, str] = {each.id: each.level.digest for each in batch.estate.collections.values()}
    special = [ask for ask in asks if ask.block or ask.algorithm != current[ask.collection_id]]
    if not special:
        return await store.checksum_many([ask[:2] for ask in asks], flush=flush, meter=meter)
    changed = [ask for ask in special if ask.algorithm != current[ask.collection_id]]
    ids = [ask.version_id for ask in changed]
    further = await batch.run.engine.read(lambda tx: known(tx, ids)) if ids else {}
    newer = {ask: further[ask.version_id].get(current[ask.collection_id]) for ask in changed}
    more = {a: [current[a.collection_id]] for a in changed if not newer[a] and batch.learnt is not None}
    more |= {ask: [*more.get(ask, ()), blocks.algorithm(ask.block)] for ask in special if ask.block}
    answers: dict[Ask, Reading | StoreError] = {}
    wanted = [(ask.key, (ask.algorithm, *names)) for ask, names in more.items()]
    for ask, answer in zip(more, await hashing.read(store, wanted, meter, flush=flush), strict=True):
        if isinstance(answer, StoreError):
            # A store may refuse to hand out bytes that it will still hash, as a peer does with damaged ones.
            if not ask.block or Ability.DIGESTS in store.abilities or isinstance(answer, Unreachable):
                answers[ask] = answer
            continue
        answers[ask] = Reading(own := answer.digests.pop(ask.algorithm), answer.info)
        if own == ask.digest and ask.block:
            batch.blocks[ask.version_id] = ask.block, answer.digests.pop(blocks.algorithm(ask.block))
        if own == ask.digest and answer.digests and batch.learnt is not None:
            batch.learnt[ask.version_id] = answer.digests
    rest = [ask for ask in asks if ask not in answers]
    plain = [(ask.key, current[ask.collection_id] if newer.get(ask) else ask.algorithm) for ask in rest]
    for ask, reading in zip(rest, await store.checksum_many(plain, flush=flush, meter=meter), strict=True):
        if isinstance(reading, Reading) and newer.get(ask):
            reading = reading._replace(digest=ask.digest if reading.digest == newer[ask] else b"")
        answers[ask] = reading
    return [answers[ask] for ask in asks]
