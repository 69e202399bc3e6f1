"""Looks in a store for the copies that its manifests do not tell of. Only a digest from a manifest vouches for one."""

import sqlite3
from collections import defaultdict
from collections.abc import Sequence
from contextlib import aclosing
from functools import partial

from sqlalchemy import select

from archops.core import shelving
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, load
from archops.core.engine import Engine
from archops.core.estate import StoreView
from archops.core.recovery import merge
from archops.storage.contract import Ability, Entry, Info, Key, Kind, Reading, Store
from archops.storage.errors import NotFound, StoreError
from archops.storage.layout import PRIVATE, VERSIONS
from archops.storage.names import printable

_FILES = 1000


class Search:
    """With `doubted` manifests, wrong bytes at a file's own key are a damaged copy; else a stranger's file."""

    def __init__(
        self, engine: Engine, view: StoreView, store: Store, db: sqlite3.Connection, doubted: bool
    ) -> None:
        self._engine, self._view, self._store, self._db, self._doubted = engine, view, store, db, doubted
        self._lists = Ability.LIST in store.abilities
        self.found = 0

    def left(self, most: int) -> tuple[list[Key], int]:
        """Some of the files that nothing accounts for, and their number."""
        mine = "FROM stray WHERE witness = ?"
        keys = self._db.execute(f"SELECT key {mine} ORDER BY key LIMIT ?", (self._view.id, most)).fetchall()
        return [key for (key,) in keys], self._db.execute(
            f"SELECT count(*) {mine}", (self._view.id,)
        ).fetchone()[0]

    async def run(self) -> None:
        """Raise `StoreError` if the store cannot be searched to the end."""
        trouble = None
        if self._lists:
            async with aclosing(self._store.entries()) as pages:
                async for page in pages:
                    self._add(await self._engine.read(partial(self._unclaimed, page)))
                    trouble = trouble or next((e for e in page if e.error and e.key != b"lost+found"), None)
        after = 0
        while (self.left(0)[1] if self._lists else self._doubted) and (
            versions := await self._engine.read(partial(_page, after))
        ):
            after = max(version.file_id for version in versions)
            await self._earlier(versions)
            await self._current(versions)
        if trouble:
            raise StoreError(f"{printable(trouble.key)} cannot be listed: {trouble.error}")

    def _unclaimed(self, page: Sequence[Entry], tx: Tx) -> list[Key]:
        keys = [
            e.key
            for e in page
            if e.info.kind == Kind.FILE
            and (e.key.startswith(VERSIONS) or not e.key.startswith(PRIVATE + b"/"))
        ]
        c = t.copy.c
        claimed = {
            row.key for row in tx.rows(select(c.key).where(c.store_id == self._view.id, among(c.key, keys)))
        }
        return [key for key in keys if key not in claimed]

    def _add(self, keys: Sequence[Key]) -> None:
        self._db.executemany(
            "INSERT OR IGNORE INTO stray VALUES (?, ?)", [(self._view.id, key) for key in keys]
        )

    def _drop(self, keys: Sequence[Key]) -> None:
        self._db.executemany(
            "DELETE FROM stray WHERE witness = ? AND key = ?", [(self._view.id, k) for k in keys]
        )

    async def _read(self, wanted: Sequence[tuple[Version, Key]]) -> list[tuple[Version, Key, Reading | None]]:
        """Those that are there. Bytes that cannot be read give no reading."""
        if self._lists:
            ask = "SELECT 1 FROM stray WHERE witness = ? AND key = ?"
            wanted = [pair for pair in wanted if self._db.execute(ask, (self._view.id, pair[1])).fetchone()]
        else:
            there = await self._store.exists_many([key for _, key in wanted])
            wanted = [pair for pair, info in zip(wanted, there, strict=True) if isinstance(info, Info)]
        answers = await self._store.checksum_many([(key, version.algorithm) for version, key in wanted])
        found = [(*pair, answer) for pair, answer in zip(wanted, answers, strict=True)]
        self._drop([key for _, key, answer in found if isinstance(answer, NotFound)])
        return [
            (v, key, a if isinstance(a, Reading) else None)
            for v, key, a in found
            if not isinstance(a, NotFound)
        ]

    async def _earlier(self, versions: Sequence[Version]) -> None:
        """A key under .archops/versions/ is made from its version's digest, so it names one version."""
        here = self._view.id
        wanted = [(v, v.private) for v in versions if here not in v.copies or v.copies[here].key != v.private]
        found = [(v, key, reading) for v, key, reading in await self._read(wanted) if reading]
        moved = {v: key for v, key, reading in found if here in v.copies and reading.digest == v.digest}
        if moved:
            self._add([version.copies[here].key for version in moved])
            self._drop(list(moved.values()))
            await self._engine.write(lambda tx: shelving.rekey(tx, here, moved))
        await self._enter([each for each in found if here not in each[0].copies])

    async def _current(self, versions: Sequence[Version]) -> None:
        here = self._view.id
        taken = {v.copies[here].key for v in versions if here in v.copies}
        wanted = [(v, v.plain) for v in versions if here not in v.copies and v.plain not in taken]
        readings: dict[Key, list[tuple[Version, Key, Reading]]] = defaultdict(list)
        for version, key, reading in await self._read(wanted):
            readings[key] += [(version, key, reading)] if reading else []
        chosen = []
        for options in readings.values():
            right = [each for each in options if each[2].digest == each[0].digest]
            spoilt = [each for each in options if self._doubted and each[0].superseded_at is None]
            chosen += sorted(right or spoilt, key=lambda each: each[0].number)[-1:]
        await self._enter(chosen)

    async def _enter(self, found: Sequence[tuple[Version, Key, Reading]]) -> None:
        here = self._view.id

        def enter(tx: Tx) -> None:
            rows = []
            for version, key, reading in found:
                rows.append(row := merge.copy_row(tx, version, here, key, tx.now) | {"bad_at": None})
                if reading.digest == version.digest:
                    version.event(tx, "copied", "found in place, read and matched", here)
                else:
                    row |= {"verdict": "corrupt", "bad_at": tx.now}
                    version.event(tx, "corrupt", "its bytes do not match the digest", here, "error")
                tx.touched.add(version.file_id)
            merge.add_copies(tx, rows)
            for version in load(tx, among(t.version.c.id, [each[0].id for each in found])).values():
                by_id[version.id].copies = version.copies

        if by_id := {version.id: version for version, _, _ in found}:
            await self._engine.write(enter)
            self._drop([key for _, key, _ in found])
            self.found += len(found)


def _page(after: int, tx: Tx) -> list[Version]:
    files = select(t.file.c.id).where(t.file.c.id > after).order_by(t.file.c.id).limit(_FILES)
    return list(load(tx, t.version.c.file_id.in_(files.correlate(None))).values())
