"""Lines of styled text. They are never markup, so any name is safe in them."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rich.cells import cell_len, chop_cells, set_cell_size

from archops.console.tui.look import legible


class Span(NamedTuple):
    text: str
    style: str = ""
    """One of `look.STYLES`."""


Line = list[Span]
Part = str | Span | Line


def line(*parts: Part) -> Line:
    spans = (span for part in parts for span in (part if isinstance(part, list) else [part]))
    return [Span(legible(s)) if isinstance(s, str) else Span(legible(s.text), s.style) for s in spans]


def dim(text: str) -> Span:
    return Span(text, "dim")


def width(spans: Line) -> int:
    return sum(cell_len(span.text) for span in spans)


def plain(spans: Line) -> str:
    return "".join(span.text for span in spans)


def fit(spans: Line, cells: int, right: bool = False) -> Line:
    """Pad or cut to exactly `cells`. A cut is marked."""
    if (spare := cells - width(spans)) >= 0:
        return [Span(" " * spare), *spans] if right else [*spans, Span(" " * spare)]
    kept, room = [], cells - 1
    for text, style in spans:
        kept.append(Span(set_cell_size(text, min(max(room, 0), cell_len(text))), style))
        room -= cell_len(text)
    return [*kept, *line(dim("…"))] if cells else []


def tail(text: str, cells: int) -> str:
    """Cut a path at its front, where least is lost."""
    if cell_len(text := legible(text)) <= cells:
        return text
    return legible("…") + set_cell_size(text[::-1], max(cells - 1, 0))[::-1]


def spread(left: Line, right: Line, cells: int) -> Line:
    """`right` at the right edge; `left` gives way."""
    return fit([*fit(left, max(cells - width(right), 0)), *right], cells)


def wrap(text: str, cells: int, style: str = "", indent: str = "") -> list[Line]:
    rows = []
    for paragraph in text.split("\n"):
        rows += textwrap.wrap(
            legible(paragraph), max(cells, 8), subsequent_indent=indent, break_on_hyphens=False
        ) or [""]
    return [[Span(piece, style)] for row in rows for piece in chop_cells(row, max(cells, 8)) or [""]]


def joined(parts: Iterable[Part], between: Part = "  ") -> Line:
    found: Line = []
    for part in parts:
        found += line(between, part) if found else line(part)
    return found


class Column(NamedTuple):
    title: str
    right: bool = False
    least: int = 0
    """Keeps a column of changing figures from moving the others; for a stretching one, its floor."""
    stretch: bool = False
    spare: int = 0
    """When room is short, the column with the highest goes first; 0 stays."""
    path: bool = False


class Table:
    """Lays columns out for a width, and then draws any row."""

    def __init__(self, columns: Sequence[Column], rows: Sequence[Sequence[Line]], cells: int) -> None:
        self._columns = columns
        natural = [
            max(cell_len(c.title), c.least, *(width(row[n]) for row in rows)) for n, c in enumerate(columns)
        ]
        self._widths = {
            n: max(c.least, len(c.title)) if c.stretch else natural[n] for n, c in enumerate(columns)
        }

        def over() -> int:
            return sum(self._widths.values()) + 2 * (len(self._widths) - 1) - cells

        for n in sorted((n for n, c in enumerate(columns) if c.spare), key=lambda n: (-columns[n].spare, -n)):
            if over() > 0:
                del self._widths[n]
        while over() > 0 and self._widths[widest := max(self._widths, key=self._widths.__getitem__)] > 4:
            self._widths[widest] -= 1
        for n in [n for n in self._widths if columns[n].stretch]:
            self._widths[n] += max(min(-over(), natural[n] - self._widths[n]), 0)

    def header(self) -> Line:
        return self.row([line(Span(column.title, "heading")) for column in self._columns])

    def row(self, cells: Sequence[Line]) -> Line:
        found: Line = []
        for n, room in self._widths.items():
            cell, column = cells[n], self._columns[n]
            if column.path and len(cell) == 1:
                cell = [Span(tail(cell[0].text, room), cell[0].style)]
            found += [*fit(cell, room, column.right), Span("  ")]
        return found[:-1]


def table(
    columns: Sequence[Column], rows: Iterable[Sequence[Part]], cells: int, header: bool = True
) -> list[Line]:
    drawn = [[line(cell) for cell in row] for row in rows]
    layout = Table(columns, drawn, cells)
    return [*([layout.header()] if header else []), *map(layout.row, drawn)]
