"""Reads a manifest of any known format, a line at a time. A line that makes no sense is an error, never skipped."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import IO

from archops.core.exchange import sheets
from archops.core.exchange.claims import KNOWN, Claim, algorithm_named, parse_digest
from archops.core.exchange.text import Lines
from archops.storage.names import printable

Numbered = Iterable[tuple[int, bytes]]

_HEAD = 100
"""The lines from which the format is told, and within which a table's header must stand."""
_HEX = rb"[0-9a-fA-F]{32,128}"
_GNU = re.compile(rb"[ \t]*(\\?)(%s)(?:  | \*|[ \t])(.+)" % _HEX, re.DOTALL)
_SIZED = re.compile(rb" *\d{1,20}  ()(%s)  (.+)" % _HEX, re.DOTALL)
_BSD = re.compile(rb"[ \t]*(\\?)([A-Za-z][\w/-]{1,19}) *\((.+)\) ?= ?([0-9a-fA-F]+)\s*", re.DOTALL)
_B2SAFE = re.compile(
    rb"(.+?)[ \t]+([0-9a-fA-F]{32}|(?i:sha2):[A-Za-z0-9+/]+=*)[ \t]+\d+(?:\.\d+)?\s*", re.DOTALL
)
_NAME_FIRST = re.compile(rb"(.+?)((?: +%s)+)\s*" % _HEX, re.DOTALL)
_ESCAPES = {b"\\\\": b"\\", b"\\n": b"\n", b"\\r": b"\r"}
_BOM = b"\xef\xbb\xbf"


def _hint(name: str) -> str | None:
    """BLAKE2 has the lengths of SHA-2, so a name like B2SUMS or files.sha512 decides."""
    found = re.search(r"blake2[bs]?|\bb2|sha-?512", name.rpartition("/")[2].lower())
    return algorithm_named(found[0]) if found else None


def _idle(line: bytes) -> bool:
    """Blank, or a comment."""
    start = line.lstrip()[:1]
    return not start or start in b"#;"


class Manifest:
    """Iterate once, for its claims. `source` names it in messages."""

    def __init__(self, file: IO[bytes], source: str) -> None:
        self._lines, self._hint = Lines(file, source), _hint(source)
        self.source, self.warnings = source, list[str]()
        self.root: bytes | None = None
        """The directory that its paths were taken in, if it says."""
        lines = iter(self._lines)
        head = list(islice(lines, _HEAD))
        while head and all(_idle(line) for _, line in head[-_HEAD:]) and len(head) < 10 * _HEAD:
            if not (more := list(islice(lines, _HEAD))):
                break
            head += more
        # The last line may lack its end, so it has no say.
        self._crlf = self._lines.end == b"\n" and all(line.endswith(b"\r") for _, line in head[:-1] or head)
        self._all = chain(head, lines)
        self.format, self._read = self._detect([(n, line.rstrip(b"\r")) for n, line in head])

    def __iter__(self) -> Iterator[Claim]:
        usable = False
        for claim in self._read():
            usable = usable or bool(claim.algorithms)
            yield claim
        if not usable:
            raise self._lines.wrong("it lists no file with a digest", self._lines.number or None)

    def _plain(self) -> Iterator[tuple[int, bytes]]:
        for number, line in self._all:
            line = line.removeprefix(_BOM)  # of each of several files that were joined
            yield number, line.removesuffix(b"\r") if self._crlf else line

    def _detect(self, head: list[tuple[int, bytes]]) -> tuple[str, Callable[[], Iterator[Claim]]]:
        filled = [(number, line) for number, line in head if line.strip()]
        if filled and filled[0][1].lstrip().upper().startswith(b"%%%% HASHDEEP"):
            return "hashdeep", self._hashdeep
        for n, (number, line) in enumerate(filled[:6]):
            rows = [row for _, row in filled[n + 1 : n + 2]]
            named = number >= 6 and algorithm_named(line.decode("latin-1"))
            if named and all(re.match(_HEX + rb"\t", row) for row in rows):
                return "Fixity", lambda: self._fixity(number, str(named))  # noqa: B023
        number, first = next(((n, line) for n, line in filled if not _idle(line)), (0, b""))
        if not first:
            return "empty", lambda: iter(())
        listed = _GNU.fullmatch(first) or _SIZED.fullmatch(first)
        if _BSD.fullmatch(first) or (listed and not re.fullmatch(rb"%s\t[^\t]*\t.*" % _HEX, first)):
            return "GNU" if listed else "BSD", self._sums
        if layout := sheets.layout(filled):
            return layout.kind, lambda: sheets.claims(
                self._lines, self._all, layout, self._hint, self.warnings
            )
        if _B2SAFE.fullmatch(first):
            return "B2SAFE", lambda: self._name_first(_B2SAFE)
        if _NAME_FIRST.fullmatch(first):
            return "RHash", lambda: self._name_first(_NAME_FIRST)
        if any(_GNU.fullmatch(line) or _BSD.fullmatch(line) for _, line in filled):
            return "GNU", self._titled
        raise self._lines.wrong(
            f'"{printable(first[:60])}" is of no known format. A manifest has lines like "DIGEST  PATH", '
            "or a table with a column of paths and one of digests",
            number,
        )

    def _claim(self, number: int, path: bytes, text: bytes, algorithm: str | None = None) -> Claim:
        try:
            return Claim(number, path, *parse_digest(text, algorithm, self._hint))
        except ValueError as error:
            raise self._lines.wrong(f'"{printable(text[:140])}" {error}', number) from None

    def _senseless(self, number: int, line: bytes, shape: str) -> Exception:
        return self._lines.wrong(
            f'"{printable(line[:60])}" is not of the form {shape}. Mend the line, or start it with #. '
            "(Some tools break a line in two at a newline in a name)",
            number,
        )

    def _titled(self) -> Iterator[Claim]:
        return self._sums(titles=True)

    def _sums(self, titles: bool = False) -> Iterator[Claim]:
        """GNU and BSD lines, which may be mixed. With `titles`, what comes before the first is a heading."""
        for number, line in self._plain():
            algorithm = None
            if found := _GNU.fullmatch(line) or _SIZED.fullmatch(line):
                escaped, text, path = found.groups()
            elif found := _BSD.fullmatch(line):
                escaped, tag, path, text = found.groups()
                if not (algorithm := algorithm_named(tag.decode())):
                    raise self._lines.wrong(
                        f"{tag.decode()} is not a digest that can be checked; {KNOWN}", number
                    )
            elif _idle(line):
                continue
            elif titles and not re.search(rb"[0-9a-fA-F]{12}", line):
                self.warnings.append(
                    f'line {number} was taken for a heading: "{printable(line[:60].strip())}"'
                )
                continue
            else:
                raise self._senseless(number, line, '"DIGEST  PATH"')
            titles = False
            if escaped:
                path = re.sub(rb"\\.?", lambda m: _ESCAPES.get(m[0], m[0]), path, flags=re.DOTALL)
            yield self._claim(number, path, text, algorithm)

    def _name_first(self, shape: re.Pattern[bytes]) -> Iterator[Claim]:
        for number, line in self._plain():
            if found := shape.fullmatch(line):
                yield from (self._claim(number, found[1], text) for text in found[2].split())
            elif not _idle(line):
                raise self._senseless(
                    number, line, '"PATH DIGEST TIME"' if shape is _B2SAFE else '"PATH  DIGEST"'
                )

    def _fixity(self, header: int, algorithm: str) -> Iterator[Claim]:
        for number, line in self._plain():
            if number > header and line.strip():
                text, _, rest = line.partition(b"\t")
                if not (path := rest.rpartition(b"\t")[0] or rest):
                    raise self._senseless(number, line, "digest, path and inode, with tabs between")
                yield self._claim(number, path, text.strip(), algorithm)

    def _hashdeep(self) -> Iterator[Claim]:
        columns: list[str] = []
        for number, line in self._plain():
            if line.lstrip().startswith(b"%%%%"):
                if b"," in line:
                    columns = self._columns(number, line)
            elif line.lower().startswith(b"## invoked from: "):
                self.root = self.root or line[17:].strip()
            elif not _idle(line):
                *cells, path = line.split(b",", len(columns))
                if not columns or len(cells) != len(columns) or not path:
                    raise self._senseless(number, line, '"size,digests,filename"')
                for name, cell in zip(columns, cells, strict=True):
                    if algorithm := algorithm_named(name):
                        yield self._claim(number, path, cell.strip(), algorithm)

    def _columns(self, number: int, line: bytes) -> list[str]:
        *columns, _ = (name.strip() for name in line.decode("latin-1").strip("% \t\r").lower().split(","))
        others = [name for name in columns if name != "size" and not algorithm_named(name)]
        if not any(map(algorithm_named, columns)):
            raise self._lines.wrong(f"it has no digest that can be checked; {KNOWN}", number)
        if others and not self.warnings:
            self.warnings.append(f"its {printable(' and '.join(others))} digests were not checked; {KNOWN}")
        return columns
