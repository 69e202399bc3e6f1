"""Writes a store's manifests and checksum lists, and checks them.

Any process may do so at any time: a segment never replaces another, and each tells the truth
of its moment. The backlog is cleared only after its segment was read back.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import select

from archops.core import proofs
from archops.core.catalogue import dialect
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.estate import StoreView
from archops.core.exchange.writers import gnu_line
from archops.core.recovery import backlog, segment
from archops.core.recovery.backlog import Standing
from archops.storage.contract import Ability, Content, Key, Store
from archops.storage.errors import NeedsRecall, StoreError, Taken, Unreachable
from archops.storage.layout import LISTS, PARTIAL, partial_key

_LINES = 25_000
"""The most in one checksum list, which is held in memory."""
_SMALL = 5000
"""The lists of a store with no more copies than this follow every job."""


async def put(store: Store, holder: str, key: Key, content: Content, sha256: bytes) -> None:
    """Write one of the archive's own files, and read it back (safety rule 3). Raise `Taken` rather than replace."""
    renames = Ability.RENAME in store.abilities
    staged = partial_key(holder, 0, 0) + b"." + sha256[:8].hex().encode() if renames else key
    await store.save(staged, content)
    try:
        if (await store.checksum(staged, "sha256")).digest != sha256:
            raise StoreError("what was written reads back differently")
        if renames:
            await store.rename(staged, key)
    except StoreError:
        if renames:
            await proofs.discard(store, [staged])
        raise


def lists_due(standing: Standing) -> bool:
    """Whether enough has changed to be worth writing every line again."""
    if not standing.unlisted:
        return False
    small = standing.copies <= _SMALL and not standing.view.settings.cold
    return small or standing.listed_at is None or standing.unlisted * 10 >= standing.copies


class Writer:
    """For one store. Its methods raise `StoreError`, and are safe to repeat after a stop at any line."""

    def __init__(self, engine: Engine, view: StoreView, holder: str) -> None:
        self._engine, self._view, self._holder = engine, view, holder
        self._swept = self._looked = False

    async def open(self) -> Store:
        """The store, with its marker checked."""
        if isinstance(answer := await self._engine.probe(self._view), Unreachable):
            raise answer
        return self._engine.store(self._view)

    async def put(self, key: Key, content: Content, sha256: bytes) -> None:
        store = await self.open()
        if not self._swept:
            await proofs.sweep(store, PARTIAL, self._engine.presence.alive)
            self._swept = True
        await put(store, self._holder, key, content, sha256)

    async def _put_bytes(self, key: Key, data: bytes) -> None:
        await self.put(key, Content.of(data), hashlib.sha256(data).digest())

    async def append(self) -> int:
        """Write segments until they hold all that the catalogue has to tell. Give their number."""
        count = 0
        while draft := await self._engine.read(partial(backlog.draft, store_id=self._view.id)):
            if await self.restate_if_wiped(draft.standing):
                continue
            number = draft.standing.segment + 1
            while True:
                # With none recorded, the backlog is the whole contents, and segments that are there are not ours.
                since = draft.standing.since or number
                try:
                    await self._put_bytes(segment.key(number), draft.text(since))
                    break
                except Taken:  # by another process, or by one that stopped before it could record it
                    number = await self._free_number(number + 1)
            await self._engine.write(partial(backlog.written, done=draft, number=number, since=since))
            count += 1
            if draft.header["complete"]:
                break
        return count

    async def _free_number(self, number: int) -> int:
        store = await self.open()
        while await store.exists(segment.key(number)):
            number += 1
        return number

    async def restate_if_wiped(self, standing: Standing) -> bool:
        """If the last segment is gone, have all written anew. One more segment would hide that."""
        if self._looked or standing.segment < max(standing.since, 1):
            return False
        if wiped := await self._engine.store(self._view).exists(segment.key(standing.segment)) is None:
            await self.open()  # unreachable is not missing
            await self._engine.write(
                lambda tx: backlog.restate(tx, self._view.id, "the last segment is gone")
            )
        self._looked = True
        return wiped

    async def faults(self, standing: Standing, recall: bool = False) -> list[str]:
        """Read the segments that a rebuild would need. Say what is wrong with each that is not whole.

        Without `recall`, raise `NeedsRecall` at one that has gone to tape.
        """
        needed = range(max(standing.since, 1), standing.segment + 1)
        found = []
        if recall:
            await segment.recall(await self.open(), [segment.key(number) for number in needed])
        try:
            async for number, answer in segment.read(await self.open(), needed):
                if isinstance(answer, str):
                    found.append(f"{segment.key(number).decode()}: {answer}")
        except segment.Newer:
            raise StoreError("its manifests were written by a newer archops") from None
        if found:
            await self.open()  # unreachable is not missing
        return found

    async def mend(self, standing: Standing, recall: bool) -> bool:
        """Check the segments, and if one is damaged have all written anew. Say whether one was."""
        try:
            faults = await self.faults(standing, recall)
        except NeedsRecall:
            if recall:
                raise
            faults = []  # no volume is mounted for this unless an operator asks
        if faults:
            await self._engine.write(lambda tx: backlog.restate(tx, self._view.id, faults[0]))
        else:
            await self._engine.write(lambda tx: backlog.note(tx, self._view.id, checked_at=tx.now))
        return bool(faults)

    async def write_lists(self) -> None:
        """Write lists for `sha256sum -c` and its kin as of the last segment, then remove the earlier ones."""
        engine, store_id = self._engine, self._view.id
        standing = (await engine.read(backlog.standings))[store_id]
        keys: list[str] = []
        after = b""
        while rows := await engine.read(partial(_page, store_id, after)):
            after, part = rows[-1].key, len(keys) + 1
            lines = defaultdict(list)
            for key, algorithm, digest in rows:
                lines[algorithm].append(gnu_line(key, digest))
            for algorithm, some in lines.items():
                data = b"".join(some)
                tag = hashlib.sha256(data).hexdigest()[:16]
                keys.append(f"{LISTS.decode()}/{standing.segment:09}-{part:03}-{tag}.{algorithm}")
                await self._put_list(keys[-1].encode(), data)

        def record(tx: Tx) -> None:
            left = o.manifest.c.unlisted - standing.unlisted
            backlog.note(tx, store_id, lists=keys, listed_at=tx.now, unlisted=dialect.greatest(left, 0))

        store = await self.open()
        earlier = [key.encode() for key in standing.lists or ()]
        if Ability.LIST in store.abilities:
            earlier = [entry.key async for page in store.entries(LISTS) for entry in page]
        newest = b"%s/%09d." % (LISTS, standing.segment)
        await proofs.supersede(
            store, [key for key in earlier if key < newest and key.decode("latin-1") not in keys]
        )
        await engine.write(record)

    async def _put_list(self, key: Key, data: bytes) -> None:
        try:
            await self._put_bytes(key, data)
        except Taken:  # the name says that it was this very text
            store = await self.open()
            if (await store.checksum(key, "sha256")).digest != hashlib.sha256(data).digest():
                await proofs.supersede(store, [key])
                await self._put_bytes(key, data)


def _page(store_id: int, after: bytes, tx: Tx) -> Sequence[Any]:
    c, v = t.copy.c, t.version.c
    query = select(c.key, v.algorithm, v.digest).join(t.version).where(c.store_id == store_id, c.key > after)
    return tx.rows(query.order_by(c.key).limit(_LINES))
