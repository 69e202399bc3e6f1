"""What all dialogs share: a box with a title, and a line of keys."""

from collections.abc import Sequence
from typing import ClassVar

from textual.binding import BindingType
from textual.containers import Vertical
from textual.content import Content
from textual.screen import ModalScreen
from textual.widgets import Input

from archops.console.tui.look import legible
from archops.console.tui.text import Line, Span, dim, joined, line
from archops.console.tui.widgets.lines import Lines


def keys(*pairs: tuple[str, str]) -> Line:
    return joined(line(Span(key, "key"), dim(f" {label}")) for key, label in pairs)


def entry(value: str = "", hint: str = "", id: str | None = None) -> Input:
    field = Input(value, legible(hint), compact=True, id=id)
    field.cursor_blink = False  # it would cost the line a few hundred bytes a second
    return field


class Dialog(ModalScreen[None]):
    BINDINGS: ClassVar[list[BindingType]] = [("escape", "close")]

    def box(self, title: str, classes: Sequence[str] = ()) -> Vertical:
        box = Vertical(classes=" ".join(("box", *classes)))
        box.border_title = Content(legible(title))
        return box

    def redraw(self) -> None:
        """Also called whenever the archive has changed."""
        for lines in self.query(Lines):
            lines.redraw()

    def action_close(self) -> None:
        if self.is_active:
            self.dismiss()
