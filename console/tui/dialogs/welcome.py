"""The first start, when there is no archive yet."""

from collections.abc import Callable

from textual import events
from textual.app import ComposeResult

from archops.console.tui.dialogs.base import Dialog
from archops.console.tui.dialogs.form import Field, Form, Values, whole_number
from archops.console.tui.feed import Feed
from archops.console.tui.text import Line, Span, dim, line, wrap
from archops.console.tui.widgets.lines import Lines
from archops.core.creation import create


class Welcome(Dialog):
    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self._feed = feed
        self._offers: dict[str, tuple[str, str, Callable[[], object]]] = {
            "n": ("Make an archive here", "archops init", self._make),
            "d": (
                "Open the demo: a scratch archive with real damage",
                "archops demo",
                lambda: self.app.exit("demo"),
            ),
            "r": (
                "Run a drill: practise on a simulated archive",
                "archops drill",
                lambda: self.app.exit("drill"),
            ),
            "q": ("Quit", "", lambda: self.app.exit()),
        }
        if feed.read_only:
            del self._offers["n"]

    def compose(self) -> ComposeResult:
        with self.box("Welcome to archops"):
            yield Lines(self._draw)

    def _draw(self, cells: int, _: int) -> list[Line]:
        offers = [
            line(Span(f" {key}  ", "key"), what, dim(f"  {how}"))
            for key, (what, how, _) in self._offers.items()
        ]
        return [
            *wrap("archops keeps every file of an archive in enough verified copies.", cells, "strong"),
            *wrap(f"There is no archive in {self._feed.directory} yet.", cells),
            [],
            *offers,
            [],
            *wrap("To open one that is elsewhere: archops -A DIR", cells, "dim"),
        ]

    def on_key(self, event: events.Key) -> None:
        if event.key in self._offers:
            self._offers[event.key][2]()

    def action_close(self) -> None:
        """There is nothing behind it to go back to."""

    def _make(self) -> None:
        async def submit(values: Values) -> None:
            await create(self._feed.directory, values["copies"], None, self._feed.around)

        copies = Field("copies", "Copies", "2", "how many of each file", "--copies", True, whole_number)
        intro = "Each file is kept in this many stores. You can change it later, in archive.yaml."
        self.app.push_screen(
            Form(self._feed, "Make an archive", ["init"], [copies], submit, intro=intro, verb="make")
        )
