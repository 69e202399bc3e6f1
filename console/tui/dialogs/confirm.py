"""Shows a plan, and goes ahead only once a name has been typed."""

from collections.abc import Awaitable, Callable
from typing import ClassVar, NamedTuple

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Input

from archops.console.tui.dialogs.base import Dialog, entry, keys
from archops.console.tui.feed import Feed
from archops.console.tui.text import Line, dim, line, wrap
from archops.console.tui.widgets.lines import Lines


class Trial(NamedTuple):
    """Something harmless to try first, on Ctrl+T."""

    label: str
    start: Callable[[], Awaitable[None]]


class Confirm(Dialog):
    """With an empty `word`, Enter is enough."""

    BINDINGS: ClassVar[list[BindingType]] = [Binding("ctrl+t", "trial", priority=True), ("enter", "go")]

    def __init__(
        self, feed: Feed, title: str, plan: Callable[[int], list[Line]], word: str, command: str,
        go: Callable[[], Awaitable[object]], trial: Trial | None = None,
    ) -> None:  # fmt: skip
        super().__init__()
        self._feed, self._heading, self._plan, self._word = feed, title, plan, word
        self._command, self._go, self._trial = command, go, trial
        self._wrong = ""
        self._busy = False

    def compose(self) -> ComposeResult:
        with self.box(self._heading, ["danger"] if self._word else []):
            yield Lines(lambda cells, _: self._plan(cells))
            if self._word:
                yield Lines(
                    lambda cells, _: [[], *wrap(f'To go ahead, type "{self._word}":', cells, "strong")]
                )
                yield entry()
            yield Lines(self._foot)

    def _foot(self, cells: int, _: int) -> list[Line]:
        trial = [("Ctrl+T", self._trial.label)] if self._trial else []
        hints = (
            line(dim("working…")) if self._busy else keys(("Enter", "go ahead"), *trial, ("Esc", "cancel"))
        )
        wrong = wrap(f"✗ {self._wrong}", cells, "bad", "  ") if self._wrong else []
        return [*wrong, [], *(wrap(f"$ {self._command}", cells, "dim", "  ") if self._command else []), hints]

    def _complain(self, complaint: str) -> None:
        self._wrong, self._busy = complaint, False
        self.redraw()

    def on_input_changed(self) -> None:
        if self._wrong:
            self._complain("")

    def on_input_submitted(self) -> None:
        self.action_go()

    def action_trial(self) -> None:
        if self._trial:
            self._feed.call(self._trial.start, self._complain)

    def action_go(self) -> None:
        async def go() -> None:
            await self._go()
            self._feed.hurry()
            self.action_close()

        if self._word and self.query_one(Input).value.strip() != self._word:
            self._complain(f'That is not "{self._word}". Nothing was changed.')
        elif not self._busy:
            self._busy = True
            self.redraw()
            self._feed.call(go, self._complain)
