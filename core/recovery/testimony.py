"""Gathers what the stores' manifests say, on disk, and hands it out a file at a time."""

import json
import re
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

from archops.config.schema import StoreSettings
from archops.core.errors import Refused
from archops.core.recovery import segment
from archops.core.recovery.segment import Record, get_name
from archops.storage.contract import Ability, Store
from archops.storage.errors import StoreError
from archops.storage.layout import LISTS


@dataclass
class Witness:
    """One store that a rebuild reads."""

    location: str
    store: Store
    settings: StoreSettings
    """What it was opened with."""
    given: dict[str, Any]
    """The fields of its file that the operator gave."""
    uid: str = ""
    name: str = ""
    archive: str = ""
    marked: bool = True
    last: int = 0
    since: int = 0
    """Its segments from here on tell its whole contents."""
    header: Record = field(default_factory=dict)
    """Of its last whole segment."""
    faults: list[str] = field(default_factory=list)
    """Why its manifests may not tell all."""


class Said(NamedTuple):
    """One record, with who said it and when."""

    witness: Witness
    segment: int
    serial: int
    record: Record


async def _last_listed(store: Store) -> int:
    """A checksum list is named after a segment, which so is known to have existed."""
    pages = [page async for page in store.entries(LISTS)] if Ability.LIST in store.abilities else []
    names = (re.match(rb"\d{9}(?=-)", entry.key[len(LISTS) + 1 :]) for page in pages for entry in page)
    return max((int(name[0]) for name in names if name), default=0)


class Testimony:
    def __init__(self) -> None:
        self.db = sqlite3.connect("")  # a temporary file, which SQLite removes
        self.db.executescript("""
            PRAGMA journal_mode=OFF;
            CREATE TABLE said (collection TEXT, path BLOB, serial INT, segment INT, witness INT, line BLOB);
            CREATE TABLE stray (witness INT, key BLOB, PRIMARY KEY (witness, key)) WITHOUT ROWID;
        """)
        self.witnesses: list[Witness] = []
        self.newest: Record = {}
        """The header with the latest settings."""
        self.serial = 0
        self.heads: dict[str, int] = {}
        self._collections: dict[str, tuple[tuple[int, float], Record]] = {}

    @property
    def collections(self) -> list[Record]:
        return [facts for _, (_, facts) in sorted(self._collections.items())]

    async def hear(self, witness: Witness) -> None:
        """Read a store's segments. One that fails its checksum says nothing."""
        self.witnesses.append(witness)
        wrong: dict[int, str] = {}
        whole: set[int] = set()
        try:
            present = await segment.numbers(witness.store)
            witness.last = max(present, default=0)
            await segment.recall(witness.store, [segment.key(number) for number in present])
            async for number, answer in segment.read(witness.store, present):
                if isinstance(answer, str):
                    wrong[number] = answer
                elif self._take(witness, answer):
                    whole.add(number)
                else:
                    wrong[number] = "it belongs to another store"
            listed = await _last_listed(witness.store)
            self.heads[witness.uid] = max(self.heads.get(witness.uid, 0), listed)
        except segment.Newer:
            raise Refused(
                f"the manifests in {witness.location} are of a newer archops. Upgrade archops."
            ) from None
        except StoreError as error:
            witness.faults.append(f"its manifests could not be read to the end: {error}")
        first = witness.since or 1
        if lacking := witness.last + 1 - first - sum(number >= first for number in whole):
            number = next(n for n in range(first, witness.last + 1) if n not in whole)
            more = f" (and {lacking - 1:,} more)" if lacking > 1 else ""
            why = wrong.get(number, "it is missing")
            witness.faults.append(f"{segment.key(number).decode()} is damaged: {why}{more}")
        if witness.header and not witness.header["complete"]:
            witness.faults.append("its manifests were behind when they were last written")

    def _take(self, witness: Witness, found: segment.Segment) -> bool:
        header, index = found.header, len(self.witnesses) - 1
        witness.uid, witness.archive = witness.uid or header["store"], witness.archive or header["archive"]
        if (header["store"], header["archive"]) != (witness.uid, witness.archive):
            return False
        rank = header["serial"], header["written_at"]
        witness.header, self.serial = header, max(self.serial, header["serial"])
        if header["complete"]:
            witness.since = max(witness.since, header["since"])
        if not self.newest or rank >= (self.newest["serial"], self.newest["written_at"]):
            self.newest = header
        for uid, head in header["heads"].items():
            self.heads[uid] = max(self.heads.get(uid, 0), head)
        for facts in header["collections"]:
            if rank >= self._collections.get(facts["name"], (rank,))[0]:
                self._collections[facts["name"]] = rank, facts
        rows = []
        for line in found.lines:
            record = json.loads(line)
            rows.append((record["collection"], get_name(record, "path"), rank[0], found.number, index, line))
        self.db.executemany("INSERT INTO said VALUES (?, ?, ?, ?, ?, ?)", rows)
        return True

    def conclude(self) -> None:
        """Once all are heard: others may know of segments that a store has lost from its end."""
        holding = {each["settings"]["id"] for each in self.newest.get("stores", ()) if each["holds"]}
        for witness in self.witnesses:
            head = self.heads.get(witness.uid, 0)
            if not witness.last and (head or witness.uid in holding or not self.newest):
                witness.faults.append("it has no manifests")
            elif witness.last < head:
                witness.faults.append(f"its manifests end at segment {witness.last:,} of at least {head:,}")

    def by_path(self, after: int) -> Iterator[tuple[str, bytes, list[Said]]]:
        """For each path, what was said of it after the serial `after`, the oldest first."""
        rows = self.db.execute(
            "SELECT * FROM said WHERE serial > ? ORDER BY collection, path, serial, segment, rowid", (after,)
        )
        for (collection, path), group in groupby(rows, lambda row: row[:2]):
            yield collection, path, [Said(self.witnesses[r[4]], r[3], r[2], json.loads(r[5])) for r in group]
