"""A table with a cursor and marks. It holds one page of rows, and draws only those in view."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from textual import events

from archops.console.tui.text import Column, Line, Part, Span, Table, line, wrap
from archops.console.tui.widgets.lines import Lines


class Row(NamedTuple):
    key: Hashable
    value: Any
    cells: Sequence[Part]


class Grid(Lines):
    def __init__(self, title: str, moved: Callable[[int], None]) -> None:
        """`moved` is told after each move whether it ran past the top (-1) or the bottom (1)."""
        super().__init__(self._visible, title=title)
        self._moved = moved
        self._columns: Sequence[Column] = ()
        self._cells: list[list[Line]] = []
        self._layout: tuple[int, Table] | None = None
        self._empty = ""
        self._top = 0
        self.rows: Sequence[Row] = ()
        self.cursor = 0
        self.marked: dict[Hashable, Any] = {}

    @property
    def current(self) -> Any:
        return self.rows[self.cursor].value if self.rows else None

    def show(
        self, columns: Sequence[Column], rows: Sequence[Row], empty: str, cursor: int | None = None
    ) -> None:
        """Without `cursor`, it stays on the row that it was on."""
        if cursor is None:
            key = self.rows[self.cursor].key if self.rows else None
            cursor = next((n for n, row in enumerate(rows) if row.key == key), self.cursor)
        before = self.cursor - self._top
        self.cursor = max(min(cursor, len(rows) - 1), 0)
        self._columns, self.rows, self._empty, self._layout = columns, rows, empty, None
        self._cells = [[line(cell) for cell in row.cells] for row in rows]
        self._redraw_from(before)

    def _redraw_from(self, y: int) -> None:
        self.redraw()
        if y != self.cursor - self._top:  # the highlight is in no span, so the comparison missed it
            for each in (y, self.cursor - self._top):
                self.refresh(
                    self.content_size.region.crop_size((self.content_size.width, 1)).translate((0, each + 1))
                )

    def move(self, step: int) -> None:
        past = (step > 0 and self.cursor >= len(self.rows) - 1) - (step < 0 and self.cursor == 0)
        before = self.cursor - self._top
        self.cursor = max(min(self.cursor + step, len(self.rows) - 1), 0)
        self._redraw_from(before)
        self._moved(past)

    def toggle_mark(self) -> None:
        if self.rows:
            key, value, _ = self.rows[self.cursor]
            if self.marked.pop(key, None) is None:
                self.marked[key] = value
            self.move(1)

    def emphasis(self, y: int) -> str:
        return "cursor" if self.rows and y == self.cursor - self._top + 1 else ""

    def _visible(self, cells: int, height: int) -> list[Line]:
        if not self.rows:
            return [[], *(line(" ", each) for each in wrap(self._empty, cells - 2, "dim"))]
        if self._layout is None or self._layout[0] != cells:
            self._layout = cells, Table(self._columns, self._cells, cells - 2)
        room, layout = max(height - 1, 1), self._layout[1]
        self._top = max(min(self._top, self.cursor, len(self.rows) - room), self.cursor - room + 1, 0)
        lines = [line("  ", layout.header())]
        for n in range(self._top, min(self._top + room, len(self.rows))):
            gutter = (
                Span("›" if n == self.cursor else " ", "key"),
                Span("◆" if self.rows[n].key in self.marked else " ", "mark"),
            )
            lines.append([*line(*gutter), *layout.row(self._cells[n])])
        return lines

    def on_click(self, event: events.Click) -> None:
        if (offset := event.get_content_offset(self)) and 0 <= (row := self._top + offset.y - 1) < len(
            self.rows
        ):
            self.move(row - self.cursor)

    def on_mouse_scroll_down(self) -> None:
        self.move(1)

    def on_mouse_scroll_up(self) -> None:
        self.move(-1)
