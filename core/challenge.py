"""Makes a peer prove that it has read a copy: a digest could be remembered, but not one with a fresh nonce."""

import hashlib
from collections.abc import Sequence
from contextlib import aclosing, suppress
from typing import Any

from sqlalchemy import select

from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, load
from archops.core.estate import Estate
from archops.core.hashing import Hashes
from archops.core.jobs.run import Run
from archops.storage.contract import Ability, Key, Reading, Store
from archops.storage.errors import StoreError, Unreachable
from archops.storage.wrappers import Call, Wrapper

_LENGTH = hashlib.sha256().digest_size
_AFAR = {Ability.CHALLENGE, Ability.LOCATE, Ability.RECALL}


class Challenging(Wrapper):
    """A checksum that fails its challenge has no digest. With no good copy at hand to compare, there is none."""

    def __init__(self, inner: Store, store_id: int, run: Run) -> None:
        super().__init__(inner)
        self._id, self._run = store_id, run
        self._at_hand: dict[int, Store | None] = {}

    async def around(self, operation: str, items: Sequence[Any], call: Call) -> Sequence[Any]:
        if operation != "checksum" or not items:
            return await call(items)
        versions, estate = await self._run.engine.read(
            lambda tx: self._versions(tx, [key for key, _ in items])
        )
        nonce, expected = self._run.engine.around.new_id(), {}
        for key, version in versions.items():
            if answer := await self._answer(estate, version, bytes.fromhex(nonce)):
                expected[key] = answer
        self._run.reach.steps["challenge"] += len(expected)
        asked = [(key, f"{algorithm}@{nonce}" if key in expected else algorithm) for key, algorithm in items]
        return [
            _judged(reading, expected[key]) if key in expected and isinstance(reading, Reading) else reading
            for (key, _), reading in zip(items, await call(asked), strict=True)
        ]

    def _versions(self, tx: Tx, keys: Sequence[Key]) -> tuple[dict[Key, Version], Estate]:
        c = t.copy.c
        theirs = select(c.version_id).where(c.store_id == self._id, among(c.key, keys)).correlate(None)
        return {v.copies[self._id].key: v for v in load(tx, t.version.c.id.in_(theirs)).values()}, tx.estate

    async def _open(self, estate: Estate, store_id: int) -> Store | None:
        if store_id not in self._at_hand:
            view, engine, self._at_hand[store_id] = estate.stores[store_id], self._run.engine, None
            with suppress(Unreachable):
                near = not view.settings.cold and not _AFAR & engine.store(view).abilities
                if near and not isinstance(await engine.probe(view), Unreachable):
                    self._at_hand[store_id] = self._run.reach.store(view)
        return self._at_hand[store_id]

    async def _answer(self, estate: Estate, version: Version, nonce: bytes) -> bytes | None:
        for store_id in estate.good(version.marks, without=[self._id]):
            if (store := await self._open(estate, store_id)) is None:
                continue
            own, keyed = Hashes([version.algorithm]), Hashes(["sha256"])
            keyed.update(nonce)
            with suppress(StoreError):
                async with aclosing((await store.get(version.copies[store_id].key)).stream()) as chunks:
                    async for chunk in chunks:
                        await own.feed(chunk)
                        await keyed.feed(chunk)
                if own.digests()[version.algorithm] == version.digest:
                    return keyed.digests()["sha256"]
        return None


def _judged(reading: Reading, expected: bytes) -> Reading:
    digest, proof = reading.digest[:-_LENGTH], reading.digest[-_LENGTH:]
    return reading._replace(digest=digest if proof == expected else b"")
