"""A widget of lines that sends the terminal only the cells that changed."""

from collections.abc import Callable

from rich.cells import cell_len
from rich.segment import Segment
from textual.content import Content
from textual.geometry import Region, Size
from textual.strip import Strip
from textual.widget import Widget

from archops.console.tui import look
from archops.console.tui.text import Line, fit

Draw = Callable[[int, int], list[Line]]
"""From a width and a height to the lines. With `height: auto`, the height given is 0."""


class Lines(Widget):
    def __init__(self, draw: Draw, *, id: str | None = None, title: str = "") -> None:
        super().__init__(id=id, classes="panel" if title else None)
        self._draw = draw
        self._lines: list[Line] = []
        self._title = ""
        self.entitle(title)

    def entitle(self, title: str) -> None:
        if title != self._title:
            self._title, self.border_title = title, Content(look.legible(title))

    @property
    def _grows(self) -> bool:
        return self.styles.height is not None and self.styles.height.is_auto

    def get_content_height(self, container: Size, viewport: Size, width: int) -> int:
        return len(self._draw(width, 0))

    def on_resize(self) -> None:
        self.redraw()

    def redraw(self) -> None:
        cells, rows = self.content_size
        if not cells:
            return
        old, self._lines = (
            self._lines,
            [fit(each, cells) for each in self._draw(cells, 0 if self._grows else rows)],
        )
        if self._grows and len(old) != len(self._lines):
            self.refresh(layout=True)
            return
        for y in range(min(max(len(old), len(self._lines)), rows)):
            before, after = (lines[y] if y < len(lines) else [] for lines in (old, self._lines))
            if before != after:
                start, end = _common(before, after), cells - _common(before[::-1], after[::-1])
                self.refresh(Region(min(start, end - 1), y, max(end - start, 1), 1))

    def emphasis(self, y: int) -> str:
        """A style for the whole of one line."""
        return ""

    def render_line(self, y: int) -> Strip:
        styles = look.styles(self.app.current_theme.dark)
        base = self.rich_style + styles[self.emphasis(y)]
        spans = self._lines[y] if y < len(self._lines) else []
        segments = [Segment(text, base + styles[style]) for text, style in spans if text]
        return Strip(segments).adjust_cell_length(self.content_size.width, base).simplify()


def _common(one: Line, other: Line) -> int:
    """The cells that two lines have in common at their start."""
    cells = 0
    for a, b in zip(one, other, strict=False):
        if a != b:
            break
        cells += cell_len(a.text)
    return cells
