"""Matches a manifest's claims to the files of a tree, in a temporary database: neither has to fit in memory.

All but `add_tree` block, so call them in a thread, one at a time.
"""

import os
import sqlite3
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator, Sequence
from contextlib import aclosing
from itertools import groupby, takewhile

import anyio

from archops.config.units import counted
from archops.core.exchange import spellings
from archops.core.exchange.claims import Claim
from archops.core.exchange.text import BadManifest
from archops.storage.contract import Entry, Kind
from archops.storage.names import printable

_PAGE = 5000
_HOPS = 40
_SCHEMA = """
    PRAGMA journal_mode=OFF; PRAGMA cache_size=-32000;
    CREATE TABLE found (path BLOB PRIMARY KEY, kind INT, size INT, target BLOB, error TEXT) WITHOUT ROWID;
    CREATE TABLE listed (
        source INT, line INT, path BLOB, absolute INT, algorithms TEXT, digest BLOB, file BLOB, link INT DEFAULT 0
    );
    CREATE TABLE alias (composed BLOB, path BLOB, PRIMARY KEY (composed, path)) WITHOUT ROWID;
"""


class Outside(BadManifest):
    def __init__(self, source: str, line: int, path: bytes) -> None:
        super().__init__(source, line, f'"{printable(path)}" leads outside the tree, so nothing was checked')


class Checklist:
    """Add manifests and the tree, `match` them, and then ask.

    `respell` gives a format's further readings of a path. With `lenient`, two spellings may mean one file.
    """

    def __init__(
        self, respell: Callable[[bytes], Iterable[bytes]] = lambda _: (), lenient: bool = False
    ) -> None:
        self.db = sqlite3.connect("", check_same_thread=False)
        self.db.executescript(_SCHEMA)
        self.sources: list[str] = []
        self.warnings: list[str] = []
        self._respell, self._lenient = respell, lenient
        self._roots: list[bytes] = []
        self._taken_off = b""

    def close(self) -> None:
        self.db.close()

    def add_claims(self, source: str, claims: Iterable[Claim]) -> None:
        def rows() -> Iterator[tuple[object, ...]]:
            for line, path, algorithms, digest in claims:
                if absolute := spellings.is_absolute(path):
                    tidy: bytes | None = os.path.normpath(spellings.slashed(path))
                elif (tidy := spellings.tidy(path)) is None:
                    raise Outside(source, line, path)
                yield number, line, tidy, absolute, algorithms, digest

        number = len(self.sources)
        self.sources.append(source)
        columns = "source, line, path, absolute, algorithms, digest"
        self.db.executemany(f"INSERT INTO listed ({columns}) VALUES (?, ?, ?, ?, ?, ?)", rows())

    async def add_tree(self, pages: AsyncGenerator[Sequence[Entry], None], prefix: bytes = b"") -> None:
        """Raise `StoreError` if it cannot be listed at all."""
        async with aclosing(pages):
            async for page in pages:
                rows = [
                    (e.key[len(prefix) :], int(e.info.kind), e.info.size, e.target, e.error) for e in page
                ]
                insert = "INSERT OR REPLACE INTO found VALUES (?, ?, ?, ?, ?)"
                await anyio.to_thread.run_sync(self.db.executemany, insert, rows)

    def match(self, roots: Sequence[bytes], said_root: bytes | None = None) -> None:
        """`roots` are the tree's own absolute names, and `said_root` is the one that the manifest gives."""
        self._roots = [root.rstrip(b"/") + b"/" for root in roots]
        db = self.db
        # A name like C:\x is absolute only if no file has that very name.
        db.execute("UPDATE listed SET file = path, absolute = 0 WHERE path IN (SELECT path FROM found)")
        if db.execute("SELECT 1 FROM listed WHERE absolute").fetchone():
            prefix = self._taken_off = self._prefix(said_root)
            db.execute("UPDATE listed SET path = substr(path, ?) WHERE absolute", (len(prefix) + 1,))
            db.execute("UPDATE listed SET file = path WHERE absolute AND path IN (SELECT path FROM found)")
        db.execute("CREATE INDEX listed_file ON listed (file)")
        self._match_loosely()
        self._follow_links()

    def _found(self, path: bytes) -> tuple[int, bytes | None, str | None] | None:
        return self.db.execute("SELECT kind, target, error FROM found WHERE path = ?", (path,)).fetchone()  # type: ignore[no-any-return]

    def _prefix(self, said_root: bytes | None) -> bytes:
        """The part of the absolute paths that stands for the tree: the one that leaves the most files found."""
        db = self.db
        low, high = db.execute("SELECT min(path), max(path) FROM listed WHERE absolute").fetchone()
        common: bytes = bytes(
            a for a, _ in takewhile(lambda pair: pair[0] == pair[1], zip(low, high, strict=False))
        )
        for root in self._roots:
            if common.startswith(root):
                return root
        step = db.execute("SELECT count(*) / 1000 + 1 FROM listed WHERE absolute").fetchone()[0]
        sample = db.execute(
            "SELECT path FROM listed WHERE absolute AND (rowid % ? = 0 OR path = ?)", (step, low)
        )
        paths = [path for (path,) in sample.fetchall()]
        self._index_aliases()
        scores = {
            common[: n + 1]: sum(bool(self._candidates(path[n + 1 :])) for path in paths)
            for n in range(len(common))
            if common[n] == 47
        }
        top = max(scores.values(), default=0)
        best = [prefix for prefix, score in scores.items() if score == top]
        said = said_root and spellings.slashed(said_root).rstrip(b"/") + b"/"
        if said in best:
            best = [said or b""]
        elif not top:
            root = self._roots[0] if self._roots else b"\0"
            stray = "SELECT source, line, path FROM listed WHERE absolute AND substr(path, 1, ?) != ? LIMIT 1"
            source, line, path = db.execute(stray, (len(root), root)).fetchone()
            raise Outside(self.sources[source], line, path)
        if len(best) > 1:
            either = " or ".join(f'"{printable(prefix)}"' for prefix in best[:2])
            complaint = f"its absolute paths fit the tree whether that is {either}; make them relative"
            raise BadManifest(self.sources[0], None, complaint)
        self.warnings.append(f'"{printable(best[0])}" in the manifest\'s paths was taken for this directory')
        return best[0]

    def _index_aliases(self) -> None:
        if not self.db.execute("SELECT 1 FROM alias").fetchone():
            pairs = (
                (spellings.composed(path), path) for (path,) in self.db.execute("SELECT path FROM found")
            )
            self.db.executemany(
                "INSERT INTO alias VALUES (?, ?)", (pair for pair in pairs if pair[0] != pair[1])
            )

    def _candidates(self, path: bytes) -> dict[bytes, str]:
        """The files that a listed path may mean, each with the words for how."""
        found: dict[bytes, str] = {}
        readings = [
            *spellings.others(path),
            *((each, "reading % in them as it stands") for each in self._respell(path)),
        ]
        for reading, how in readings:
            if (name := spellings.tidy(reading)) is None:
                continue
            if self._found(name):
                found.setdefault(name, how)
            elif not name.isascii():
                nfc = spellings.composed(name)
                same = [p for (p,) in self.db.execute("SELECT path FROM alias WHERE composed = ?", (nfc,))]
                for each in same + [nfc] * bool(self._found(nfc)):
                    found.setdefault(each, f"{how}{' and ' * bool(how)}using another Unicode normalisation")
        return found

    def _pages(self, condition: str) -> Iterator[tuple[int, int, int, bytes, bytes | None]]:
        """Rows of `listed`, which may be changed meanwhile."""
        query = "SELECT rowid, source, line, path, file FROM listed NOT INDEXED "
        query += f"WHERE rowid > ? AND {condition} LIMIT ?"
        rows = [(0, 0, 0, b"", None)]
        while rows := self.db.execute(query, (rows[-1][0], _PAGE)).fetchall():
            yield from rows

    def _match_loosely(self) -> None:
        if not self.db.execute("SELECT 1 FROM listed WHERE file IS NULL").fetchone():
            return
        self._index_aliases()
        counts: Counter[str] = Counter()
        examples: dict[str, bytes] = {}
        for row, source, line, path, _ in self._pages("file IS NULL"):
            if not (candidates := self._candidates(path)):
                if spellings.tidy(path.replace(b"\\", b"/")) is None:
                    raise Outside(self.sources[source], line, path)
                continue
            (name, how), *rivals = candidates.items()
            taken = "SELECT 1 FROM listed WHERE file = ? AND path != ? AND source = ?"
            if rivals:
                how = ""
            elif not self._lenient and self.db.execute(taken, (name, path, source)).fetchone():
                continue  # that file has a line of its own, so this one is about another, which is gone
            else:
                self.db.execute("UPDATE listed SET file = ? WHERE rowid = ?", (name, row))
            counts[how] += examples.get(how) != path
            examples[how] = path
        for how, count in counts.items():
            what = f"matched by {how}" if how else "not matched, since more than one file fits"
            self.warnings.append(f'{counted(count, "path")} {what}, like "{printable(examples[how])}"')

    def _follow_links(self) -> None:
        """Checksum tools follow links. Here that is done on paper, and only within the tree."""
        if not self.db.execute("SELECT 1 FROM found WHERE kind = ?", (int(Kind.LINK),)).fetchone():
            return
        linked = f"(file IS NULL OR file IN (SELECT path FROM found WHERE kind = {int(Kind.LINK)}))"
        for row, source, line, path, file in self._pages(linked):
            if (target := self._resolve(file or path)) is None:
                raise Outside(self.sources[source], line, path)
            there = self._found(target)
            name = target if there and there[0] != Kind.LINK else None
            self.db.execute("UPDATE listed SET file = ?, link = 1 WHERE rowid = ?", (name, row))

    def _resolve(self, path: bytes) -> bytes | None:
        done: list[bytes] = []
        todo, hops = path.split(b"/")[::-1], 0
        while todo:
            if (part := todo.pop()) == b"..":
                if not done:
                    return None
                done.pop()
            elif part not in (b"", b"."):
                there = self._found(b"/".join([*done, part]))
                if not (there and (target := there[1])) or (hops := hops + 1) > _HOPS:
                    done.append(part)
                    continue
                if target.startswith(b"/"):
                    root = next((root for root in self._roots if (target + b"/").startswith(root)), None)
                    if root is None:
                        return None
                    done, target = [], target[len(root) :]
                todo += target.split(b"/")[::-1]
        return b"/".join(done)

    def as_written(self, path: bytes) -> bytes:
        """A claim's path with the absolute part that it had in the manifest."""
        return self._taken_off + path

    def claims_of(self, files: Sequence[bytes]) -> dict[bytes, list[Claim]]:
        query = "SELECT line, path, algorithms, digest FROM listed WHERE file = ? AND algorithms != ''"
        found = {file: list(map(Claim._make, self.db.execute(query, (file,)))) for file in files}
        return {file: claims for file, claims in found.items() if claims}

    def matched(self) -> Iterator[tuple[bytes, int, int, list[Claim]]]:
        """Each listed thing that is there, by path: with its kind, its size and its claims."""
        rows = self.db.execute(
            "SELECT file, kind, size, line, listed.path, algorithms, digest FROM listed "
            "CROSS JOIN found ON found.path = file WHERE file IS NOT NULL AND error IS NULL ORDER BY file"
        )
        for (file, kind, size), group in groupby(rows, lambda row: row[:3]):
            yield file, kind, size, [Claim._make(row[3:]) for row in group]

    def absent(self) -> Iterator[tuple[bytes, str | None]]:
        """Each listed path that was not seen; with the error, if it may only be hidden."""
        hidden = self.db.execute("SELECT 1 FROM found WHERE error IS NOT NULL").fetchone()
        unseen = "file IS NULL" + " OR file IN (SELECT path FROM found WHERE error IS NOT NULL)" * bool(
            hidden
        )
        for (path,) in self.db.execute(f"SELECT DISTINCT path FROM listed WHERE {unseen} ORDER BY path"):
            above = [path, *(path[:n] for n in range(len(path)) if path[n] in b"/\\"), b""] if hidden else []
            yield path, next((there[2] for each in above if (there := self._found(each)) and there[2]), None)

    def unlisted(self, below: bytes = b"") -> Iterator[tuple[bytes, str | None]]:
        """Each file or link that no line names; and each place that could not be listed, with the error."""
        query = f"""
            SELECT path, error FROM found WHERE substr(path, 1, ?) = ?
            AND (kind != {int(Kind.DIRECTORY)} OR error != '')
            AND NOT EXISTS (SELECT 1 FROM listed WHERE file = found.path)
            AND path NOT IN (SELECT path FROM listed WHERE link)
        """
        yield from self.db.execute(query, (len(below), below))
