"""Pages that are a list: held whole if it is short, fetched a page at a time if it is long."""

import shlex
from collections.abc import Collection, Sequence
from typing import Any, ClassVar

import anyio
from textual.app import ComposeResult

from archops.console.tui.actions import Action
from archops.console.tui.pages.page import Host, Page
from archops.console.tui.text import Column, line, plain
from archops.console.tui.widgets.grid import Grid, Row
from archops.core.catalogue.transaction import Tx

PAGE = 150
_FAR = 10**9


def parse_filter(text: str, keys: Collection[str]) -> dict[str, Any]:
    """`store:nas two words` as {"store": "nas", "words": "two words"}."""
    try:
        parts = shlex.split(text)
    except ValueError:
        parts = text.split()
    found, words = {}, []
    for part in parts:
        key, colon, value = part.partition(":")
        if colon and key in keys:
            found[key] = value or None
        else:
            words.append(part)
    return {**found, "words": " ".join(words)}


class ListPage(Page):
    NEEDS_A_ROW: ClassVar[Collection[str]] = ()
    """Its own actions that work on the row under the cursor."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.grid = Grid(self.NAME.capitalize(), self.moved)

    def compose(self) -> ComposeResult:
        yield self.grid

    def move(self, key: str) -> None:
        room = max(self.grid.content_size.height - 2, 1)
        self.grid.move(
            {"down": 1, "up": -1, "pagedown": room, "pageup": -room, "home": -_FAR, "end": _FAR}[key]
        )

    def moved(self, past: int) -> None:
        Page.update(self)

    def show(self, columns: Sequence[Column], rows: Sequence[Row], empty: str) -> None:
        """Show those of a short list's rows that have all the filter's words."""
        words = self.filter.lower().split()
        rows = [row for row in rows if all(word in _text(row).lower() for word in words)]
        self.grid.entitle(f"{self.NAME.capitalize()} · {len(rows)}" + (f" · /{self.filter}" if words else ""))
        self.grid.show(columns, rows, "Nothing matches. Esc drops the filter." if words else empty)

    def why_not(self, action: Action) -> str | None:
        needs_row = action.name in ("open", "copy", *self.NEEDS_A_ROW)
        return super().why_not(action) or ("the list is empty" if needs_row and not self.grid.rows else None)

    def copied(self) -> str:
        return _text(self.grid.rows[self.grid.cursor])

    def do_copy(self) -> None:
        self.app.copy_to_clipboard(self.copied())
        self.host.say(f"Copied: {self.copied()}")


def _text(row: Row) -> str:
    return "  ".join(plain(line(cell)) for cell in row.cells)


class PagedPage(ListPage):
    """Keeps only the cursors of the pages before this one, so its memory does not grow with the archive."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._starts: list[Any] = [None]
        self._next: Any = None
        self._asked = 0
        self._loading = False
        self._land_on: int | None = None
        self._rests_until = 0.0

    def fetch(self, tx: Tx, start: Any, limit: int) -> tuple[str, Sequence[Any]]:
        """A title, and the values that follow the cursor `start`."""
        raise NotImplementedError

    def cursor_after(self, value: Any) -> Any:
        raise NotImplementedError

    def lay_out(self, values: Sequence[Any]) -> tuple[Sequence[Column], Sequence[Row], str]:
        """The columns, the rows, and what to say if there are none."""
        raise NotImplementedError

    def restart(self) -> None:
        self._starts = [None]
        self._load(0)

    def set_filter(self, text: str) -> None:
        self.filter = text
        self.restart()

    def update(self) -> None:
        if not self._loading and anyio.current_time() >= self._rests_until:
            self._load(None)

    def move(self, key: str) -> None:
        if key == "home" and len(self._starts) > 1:
            self.restart()
        else:
            super().move(key)

    def moved(self, past: int) -> None:
        if self._land_on is None and past > 0 and self._next is not None:
            self._starts.append(self._next)
            self._load(0)
        elif self._land_on is None and past < 0 and len(self._starts) > 1:
            self._starts.pop()
            self._load(_FAR)

    def _load(self, land_on: int | None) -> None:
        self._asked += 1
        self._land_on = self._land_on if land_on is None else land_on
        if not self._loading:
            self._loading = True
            self.feed.call(self._keep_loading, self._failed)

    async def _keep_loading(self) -> None:
        """One query at a time. Of the requests made meanwhile, only the last is answered."""
        asked, began = -1, anyio.current_time()
        while asked != self._asked:
            asked, start = self._asked, self._starts[-1]
            title, values = await self.engine.read(lambda tx, start=start: self.fetch(tx, start, PAGE + 1))  # type: ignore[misc]
        took = anyio.current_time() - began
        self._rests_until = anyio.current_time() + (
            took * 10 if took > 0.3 else 0
        )  # a slow search is seldom repeated
        self._next = self.cursor_after(values[PAGE - 1]) if len(values) > PAGE else None
        first = (len(self._starts) - 1) * PAGE
        span = f" · rows {first + 1:,}-{first + len(values[:PAGE]):,}" if first or self._next else ""
        self.grid.entitle(title + span + (f" · /{self.filter}" if self.filter else ""))
        columns, rows, empty = self.lay_out(values[:PAGE])
        self.grid.show(
            columns, rows, "Nothing matches. Esc drops the filter." if self.filter else empty, self._land_on
        )
        self._loading, self._land_on = False, None
        Page.update(self)
        self.host.redraw_bars()

    def _failed(self, why: str) -> None:
        self._loading, self._land_on = False, None
        self.grid.show([], [], why)
