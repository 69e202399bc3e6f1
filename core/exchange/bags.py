"""Reads a BagIt bag (RFC 8493, and the drafts from 0.93). Nothing in fetch.txt is ever fetched."""

import codecs
import io
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from archops.core.exchange import spellings
from archops.core.exchange.checklist import Checklist, Outside
from archops.core.exchange.claims import KNOWN, Claim, algorithm_named, parse_digest
from archops.core.exchange.text import BadManifest, Lines
from archops.storage.contract import Kind
from archops.storage.names import printable

PAYLOAD = b"data/"
_MAX_TAGS = 1 << 20
_DECLARATION = re.compile(
    rb"BagIt-Version: (\d+)\.(\d+)(?:\r\n|\r|\n)Tag-File-Character-Encoding: (\S+)[\r\n]*"
)
_ENTRY = re.compile(rb"[ \t]*(\S+)[ \t]+(.+)", re.DOTALL)
_ESCAPED = re.compile(rb"%(0[AaDd]|25)")
_LITTER = (b".DS_Store", b"Thumbs.db", b"desktop.ini")
_IN_PAYLOAD = "substr({0}, 1, 5) = CAST('data/' AS BLOB)"


def looks_like_one(directory: str) -> bool:
    """Even if it has lost its declaration."""
    root = Path(directory)
    return os.path.lexists(root / "bagit.txt") or (
        (root / "data").is_dir() and any(root.glob("manifest-*.txt"))
    )


def _unescaped(path: bytes) -> bytes:
    return _ESCAPED.sub(lambda found: bytes.fromhex(found[1].decode()), path)


def _respelt(path: bytes) -> list[bytes]:
    """For tools that leave % as it is: what the line said, with some or none of its escapes undone."""
    kept = path.replace(b"%", b"%25")
    raw = path.replace(b"\n", b"%0A").replace(b"\r", b"%0D")
    return [
        kept,
        raw,
        re.sub(rb"%(?![0-9A-Fa-f]{2})", b"%25", path),
        kept.replace(b"\n", b"%0A").replace(b"\r", b"%0D"),
    ]


class Bag:
    """`read`, add the tree to `checklist` and match it, then `judge`. All of it blocks."""

    def __init__(self, directory: str) -> None:
        self._root = Path(directory)
        self._encoding: str | None = None
        self.strict = True
        """Whether it is of version 1.0 or later."""
        self.info: list[list[str]] = []
        self.faults: list[tuple[bytes, str]] = []
        """What makes it invalid, apart from its files."""
        self.checklist = Checklist(_respelt, lenient=True)
        self.warnings = self.checklist.warnings
        self._payload_manifests: list[int] = []

    @contextmanager
    def _open(self, name: str) -> Iterator[IO[bytes]]:
        try:
            fd = os.open(self._root / name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except OSError as error:
            raise BadManifest(name, None, f"it cannot be read: {error.strerror}") from None
        if not stat.S_ISREG(os.fstat(fd).st_mode):
            os.close(fd)
            raise BadManifest(name, None, "it is not a plain file")
        with open(fd, "rb") as file:
            yield file

    def _small(self, name: str) -> bytes:
        with self._open(name) as file:
            if len(data := file.read(_MAX_TAGS + 1)) > _MAX_TAGS:
                raise BadManifest(name, None, "it is larger than the limit of 1 MiB")
        return data

    def read(self) -> None:
        """Raise `BadManifest` if a manifest cannot be read, or there is none."""
        self._declaration()
        self._info()
        for path in [
            *sorted(self._root.glob("manifest-*.txt")),
            *sorted(self._root.glob("tagmanifest-*.txt")),
        ]:
            name = printable(os.fsencode(path.name))
            if not (algorithm := algorithm_named(path.stem.partition("-")[2])):
                self.warnings.append(f"{name} was not checked; {KNOWN}")
                continue
            if payload := path.name.startswith("manifest"):
                self._payload_manifests.append(len(self.checklist.sources))
            with self._open(path.name) as file:
                self.checklist.add_claims(
                    name, self._claims(Lines(file, name, self._encoding), algorithm, payload)
                )
        if not self._payload_manifests:
            raise BadManifest(
                "manifest-ALGORITHM.txt", None, f"the bag has none that can be checked; {KNOWN}"
            )
        if os.path.lexists(self._root / "fetch.txt"):
            self._fetch_list()

    def _declaration(self) -> None:
        if not os.path.lexists(self._root / "bagit.txt"):
            self.faults.append((b"bagit.txt", "it is missing"))
            return
        data = self._small("bagit.txt")
        if not (found := _DECLARATION.fullmatch(data)):
            bom = data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            shape = 'exactly the lines "BagIt-Version: M.N" and "Tag-File-Character-Encoding: NAME"'
            self.faults.append(
                (b"bagit.txt", f"it must {'have no byte-order mark' if bom else f'hold {shape}'}")
            )
            return
        version = int(found[1][:9]), int(found[2][:9])
        self.strict = version >= (1, 0)
        if not (0, 93) <= version <= (1, 0):
            self.faults.append((b"bagit.txt", f"version {version[0]}.{version[1]} is not one of 0.93 to 1.0"))
        try:
            name = codecs.lookup(found[3].decode("latin-1")).name
            "a".encode(name)
        except (LookupError, ValueError):
            self.faults.append((b"bagit.txt", f'the encoding "{printable(found[3])}" is not known'))
        else:
            self._encoding = None if name == "utf-8" else name

    def _info(self) -> None:
        name = next(
            (n for n in ("bag-info.txt", "package-info.txt") if os.path.lexists(self._root / n)), None
        )
        for number, raw in Lines(io.BytesIO(self._small(name)), name, self._encoding) if name else ():
            try:
                line = raw.decode()
            except UnicodeDecodeError:
                line = raw.decode("cp1252", "replace")
                self.warnings.append(f"{name}, line {number} is not UTF-8, and was read as Windows-1252")
            label, colon, value = line.partition(":")
            if line[:1] in " \t" and line.strip() and self.info:
                self.info[-1][1] += " " + line.strip()
            elif colon and label.strip():
                self.info.append([label.strip(), value.strip()])
            elif line.strip():
                self.faults.append((str(name).encode(), f'line {number} is not of the form "Label: value"'))

    def _inside(self, lines: Lines, number: int, path: bytes) -> bytes:
        tidy = None if spellings.is_absolute(path) or path.startswith(b"~") else spellings.tidy(path)
        if tidy is None:
            raise Outside(lines.source, number, path)
        return tidy

    def _claims(self, lines: Lines, algorithm: str, payload: bool) -> Iterator[Claim]:
        noted = False
        for number, line in lines:
            if not line.strip():
                continue
            try:
                if not (found := _ENTRY.fullmatch(line.removesuffix(b"\r"))):
                    raise ValueError('is not of the form "DIGEST PATH"')
                digest = parse_digest(found[1], algorithm)[1]
            except ValueError as error:
                raise lines.wrong(f'"{printable(line[:60])}" {error}', number) from None
            path = self._inside(lines, number, _unescaped(found[2]).removeprefix(b"*"))
            if found[2].startswith((b"./", b"*")) and not noted:
                noted = True
                self.warnings.append(
                    f'{lines.source}, line {number}: a path should not start with "./" or "*"'
                )
            if payload and not path.replace(b"\\", b"/").startswith(PAYLOAD):
                raise lines.wrong(f'"{printable(path)}" is not below data/', number)
            yield Claim(number, path, algorithm, digest)

    def _fetch_list(self) -> None:
        with self._open("fetch.txt") as file:
            for number, line in (lines := Lines(file, "fetch.txt", self._encoding)):
                if len(fields := line.split(None, 2)) == 3:
                    self._inside(lines, number, _unescaped(fields[2]))
                elif fields:
                    raise lines.wrong('it is not of the form "URL LENGTH PATH"', number)
        self.warnings.append("fetch.txt is never followed: a file that is only named there counts as missing")

    def judge(self) -> None:
        """Add the faults that show once the manifests are matched to the tree."""
        db, sources = self.checklist.db, self.checklist.sources
        if db.execute("SELECT kind FROM found WHERE path = ?", (b"data",)).fetchone() != (Kind.DIRECTORY,):
            self.faults.append((b"data", "the bag has no such directory"))
        twice = "SELECT source, path, count(DISTINCT digest) FROM listed GROUP BY 1, 2 HAVING count(*) > 1 LIMIT 100"
        for source, path, digests in db.execute(twice).fetchall():
            if self.strict or digests > 1:
                self.faults.append((path, f"it stands twice in {sources[source]}"))
            else:
                self.warnings.append(f'"{printable(path)}" stands twice in {sources[source]}')
        for source in self._payload_manifests if self.strict and len(self._payload_manifests) > 1 else ():
            partial = f"""
                SELECT file FROM listed WHERE {_IN_PAYLOAD.format("file")} GROUP BY 1
                HAVING NOT max(source = ?) LIMIT 100
            """
            self.faults += [
                (file, f"it is not in {sources[source]}") for (file,) in db.execute(partial, (source,))
            ]
        for name in _LITTER:
            query = "SELECT path FROM listed WHERE substr(path, ?) = ? LIMIT 1"
            for (path,) in db.execute(query, (-len(name) - 1, b"/" + name)):
                self.warnings.append(
                    f'"{printable(path)}" is a file that desktops make and change by themselves'
                )
        self._oxum()

    def _oxum(self) -> None:
        size, count = self.checklist.db.execute(f"""
            SELECT coalesce(sum(coalesce((
                SELECT target.size FROM listed JOIN found AS target ON target.path = listed.file
                WHERE found.kind = {int(Kind.LINK)} AND listed.path = found.path
            ), size)), 0), count(*) FROM found WHERE kind != {int(Kind.DIRECTORY)} AND {_IN_PAYLOAD.format("path")}
        """).fetchone()
        for label, value in self.info:
            said = re.fullmatch(r"(\d{1,30})\.(\d{1,30})", value)
            if label.lower() == "payload-oxum" and not (
                said and (int(said[1]), int(said[2])) == (size, count)
            ):
                complaint = f"its Payload-Oxum is {printable(value[:60])}, but data/ holds {size}.{count} (bytes.files)"
                self.faults.append((b"bag-info.txt", complaint))
