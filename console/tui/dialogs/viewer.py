"""Shows lines that may be longer than the screen."""

from collections.abc import Callable

from textual import events
from textual.app import ComposeResult

from archops.console.tui.dialogs.base import Dialog, keys
from archops.console.tui.text import Line, dim, line, plain, spread
from archops.console.tui.widgets.lines import Lines

_STEPS = {"j": 1, "down": 1, "k": -1, "up": -1, "g": -(10**9), "home": -(10**9), "G": 10**9, "end": 10**9}


class Viewer(Dialog):
    def __init__(self, title: str, draw: Callable[[int], list[Line]], command: str = "") -> None:
        super().__init__()
        self._heading, self._draw, self._command = title, draw, command
        self._drawn: tuple[int, list[Line]] = (0, [])
        self._top = 0

    def compose(self) -> ComposeResult:
        with self.box(self._heading, ["viewer"]):
            yield Lines(self._window)

    def draw_anew(self) -> None:
        self._drawn = 0, []
        self.redraw()

    @property
    def _room(self) -> int:
        return max(self.app.size.height - 6, 1)

    def _window(self, cells: int, _: int) -> list[Line]:
        if self._drawn[0] != cells:
            self._drawn = cells, self._draw(cells)
        lines = self._drawn[1]
        self._top = max(min(self._top, len(lines) - self._room), 0)
        shown = lines[self._top : self._top + self._room]
        scrolls = len(shown) < len(lines)
        hints = keys(
            *[("↑↓", f"{self._top + len(shown)}/{len(lines)}")] * scrolls, ("y", "copy"), ("Esc", "close")
        )
        return [*shown, [], spread(line(dim(self._command and f"$ {self._command} ")), hints, cells)]

    def on_key(self, event: events.Key) -> None:
        steps = {**_STEPS, "pagedown": self._room, "space": self._room, "pageup": -self._room}
        if event.key in steps:
            self._top += steps[event.key]
            self.redraw()
        elif event.key == "y":
            self.app.copy_to_clipboard("\n".join(plain(each).rstrip() for each in self._draw(200)))
        elif event.key in ("q", "enter", "question_mark"):
            self.action_close()
