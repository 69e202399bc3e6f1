"""Manifests that are tables: PowerShell's, DROID's, Siegfried's, and any spreadsheet's CSV or TSV."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from archops.config.units import counted
from archops.core.exchange.claims import KNOWN, Claim, algorithm_named, parse_digest
from archops.core.exchange.text import Lines
from archops.storage.names import printable

_SEPARATORS = ",;\t|"
_PATHS = (
    "filepath", "relativepath", "relpath", "fullpath", "path", "fullname", "pathname", "pfad", "dateipfad", "chemin",
    "ruta", "filename", "file", "name", "dateiname", "datei", "fichier", "archivo", "bestand", "bestandsnaam",
    "key", "objectkey", "object", "location", "filelocation",
)  # fmt: skip
"""Headings of the column of paths, the most telling first."""
_FOLDERS = ("folder", "directory", "dir", "directoryname", "foldername", "folderpath", "ordner")
_BARE_NAMES = ("filename", "name", "file", "dateiname", "datei")
_ALGORITHMS = ("algorithm", "algo", "alg", "hashtype", "checksumtype", "digesttype", "algorithmus")
_DIGEST_WORDS = re.compile("checksum|hash|digest|fixity|prüfsumme|pruefsumme|empreinte")
_FILLERS = re.compile("message|file|value|hex|sum|code")


@dataclass(frozen=True)
class Layout:
    kind: str
    separator: str
    first: int
    """The line of the header, or of the first row if there is none."""
    names: Sequence[str]
    """The headings in lower case, without spaces or signs. Empty if there are none."""
    path: int
    digests: Sequence[tuple[int, str | None]]
    """Columns, each with its algorithm if the heading tells."""

    def column(self, *names: str) -> int | None:
        return next((self.names.index(name) for name in names if name in self.names), None)


def _text(line: bytes) -> str:
    return line.decode("utf-8", "surrogateescape")


def _bytes(cell: str) -> bytes:
    return cell.encode("utf-8", "surrogateescape")


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _digest_columns(names: Sequence[str]) -> list[tuple[int, str | None]]:
    found: list[tuple[int, str | None]] = []
    for n, name in enumerate(names):
        rest = _FILLERS.sub("", _DIGEST_WORDS.sub("", name))
        if algorithm := algorithm_named(rest):
            found.append((n, algorithm))
        elif not rest and (_DIGEST_WORDS.search(name) or name == "sum"):
            found.append((n, None))
    return found


def _is_digest(cell: str) -> bool:
    with suppress(ValueError):
        return bool(parse_digest(_bytes(cell.strip())))
    return False


def layout(head: Sequence[tuple[int, bytes]]) -> Layout | None:
    """Find the header among the first lines. Two columns need none if one holds a digest."""
    for number, line in head:
        for separator in _SEPARATORS:
            try:
                cells = next(csv.reader([_text(line)], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            names = [_plain(cell) for cell in cells]
            path = next((names.index(name) for name in _PATHS if name in names), None)
            if path is not None and (digests := _digest_columns(names)):
                return Layout(_kind(names), separator, number, names, path, digests)
            filled = [n for n, cell in enumerate(cells) if cell.strip()]
            hexes = [n for n in filled if _is_digest(cells[n])]
            if hexes and len(filled) == 2 and len(hexes) == 1 and number == head[0][0]:
                return Layout("CSV", separator, number, (), sum(filled) - hexes[0], [(hexes[0], None)])
            if hexes and len(cells) > 1:
                return None  # rows have begun, and a later header would leave them out
    return None


def _kind(names: Sequence[str]) -> str:
    if {"uri", "filepath", "type"} <= set(names):
        return "DROID"
    if names[:4] == ["filename", "filesize", "modified", "errors"]:
        return "Siegfried"
    return "PowerShell" if names == ["algorithm", "hash", "path"] else "CSV"


def _rows(
    lines: Lines, numbered: Iterable[tuple[int, bytes]], shape: Layout
) -> Iterator[tuple[int, list[str]]]:
    start = 0

    def feed() -> Iterator[str]:
        nonlocal start
        for number, line in numbered:
            if number >= shape.first:
                start = start or number
                line = line.removeprefix(b"\xef\xbb\xbf") if start == number else line
                yield _text(line + lines.end)

    try:
        for row in csv.reader(feed(), delimiter=shape.separator, skipinitialspace=shape.separator != "\t"):
            yield start, row
            start = 0
    except csv.Error as error:
        cause = (
            "a quotation mark is not closed" if "limit" in str(error) else "a line end stands inside a cell"
        )
        raise lines.wrong(cause, start) from None


def claims(
    lines: Lines, numbered: Iterable[tuple[int, bytes]], shape: Layout, hint: str | None, warnings: list[str]
) -> Iterator[Claim]:
    which = next((n for n, name in enumerate(shape.names) if name.endswith(_ALGORITHMS)), None)
    bare = bool(shape.names) and shape.names[shape.path] in _BARE_NAMES
    folder, kind, uri = shape.column(*_FOLDERS) if bare else None, shape.column("type"), shape.column("uri")
    bare_rows, first_bare = 0, ""
    members, last, row = 0, None, list[str]()

    def cell(column: int | None) -> str:
        return row[column] if column is not None and column < len(row) else ""

    for number, row in _rows(lines, numbered, shape):
        path, texts = cell(shape.path), [(cell(n).strip(), algorithm) for n, algorithm in shape.digests]
        if not "".join(row).strip() or (path, texts, cell(folder)) == last:
            continue  # the repeats are for further formats of one file
        last = path, texts, cell(folder)
        texts = [pair for pair in texts if pair[0]]
        if shape.names and _plain(path) == shape.names[shape.path] and [*map(_plain, row)] == shape.names:
            continue
        if not texts and (cell(kind).strip().lower() in ("folder", "directory") or row[0].startswith("#")):
            continue
        if shape.kind == "DROID" and re.match(r"(?!file:)\w+:.*!/", cell(uri).strip(), re.IGNORECASE):
            members += 1
            continue
        if not path.strip(" \t"):
            raise lines.wrong("this row has no path; mend it or remove it", number)
        if cell(folder).strip():
            path = f"{cell(folder).rstrip('/')}/{path}"
        if not texts:
            bare_rows, first_bare = bare_rows + 1, first_bare or f'line {number:,} ("{printable(path[:60])}")'
            yield Claim(number, _bytes(path), "", b"")
        for text, algorithm in texts:
            if not algorithm and cell(which).strip() and not (algorithm := algorithm_named(cell(which))):
                raise lines.wrong(
                    f"{printable(cell(which))} is not a digest that can be checked; {KNOWN}", number
                )
            try:
                yield Claim(number, _bytes(path), *parse_digest(_bytes(text), algorithm, hint))
            except ValueError as error:
                raise lines.wrong(f'"{printable(text[:140])}" {error}', number) from None
    if bare_rows:
        warnings.append(
            f"{counted(bare_rows, 'row')} without a digest, like {first_bare}; remove any that is no file"
        )
    if members:
        warnings.append(
            f"rows about the members of ZIP files and other containers were passed over: {members:,}"
        )
