"""The console on a drill, and the list from which a trainee chooses one."""

from collections.abc import Mapping, Sequence

from textual import events
from textual.app import ComposeResult

from archops.config.drill.scenario import Scenario
from archops.console import drill_words as words
from archops.console.tui.app import ConsoleApp, Themed
from archops.console.tui.dialogs.base import Dialog, keys
from archops.console.tui.drill.feed import DrillFeed
from archops.console.tui.drill.frame import DrillFrame
from archops.console.tui.frame import Frame
from archops.console.tui.text import Column, Line, Part, Span, dim, table, wrap
from archops.console.tui.widgets.lines import Lines
from archops.sim.drill.results import Result
from archops.sim.drill.session import Session


class DrillApp(ConsoleApp):
    def __init__(self, session: Session, *, ascii_only: bool = False) -> None:
        super().__init__(session.drill.world.directory, ascii_only=ascii_only)
        self._session = session

    def _make_frame(self) -> Frame:
        return DrillFrame(DrillFeed(self._session, self._changed, lambda: self.screen is not self.frame))


class _Menu(Dialog):
    def __init__(self, drills: Mapping[str, Scenario], history: Sequence[Result]) -> None:
        super().__init__()
        self._drills, self._history = drills, history
        passed = {result.name for result in history if result.passed}
        self._at = next((n for n, name in enumerate(drills) if name not in passed), 0)

    def compose(self) -> ComposeResult:
        with self.box("Drills: practise on a simulated archive"):
            yield Lines(self._draw)

    def _draw(self, cells: int, _: int) -> list[Line]:
        rows: list[Sequence[Part]] = []
        for n, (name, scenario) in enumerate(self._drills.items()):
            mine, here = [result for result in self._history if result.name == name], n == self._at
            passed = Span("passed", "good") if any(result.passed for result in mine) else ""
            title = Span(f"{'›' if here else ' '} {scenario.title}", "key" if here else "")
            rows.append(
                [
                    title,
                    dim("free" if scenario.sandbox else scenario.difficulty),
                    passed,
                    words.progress(mine),
                ]
            )
        columns = [Column("  drill"), Column("difficulty"), Column(""), Column("your scores", stretch=True)]
        about = wrap(
            " ".join(list(self._drills.values())[self._at].briefing.partition("\n\n")[0].split()),
            cells,
            "dim",
        )
        hints = keys(("↑↓", "choose"), ("Enter", "play"), ("q", "quit"))
        return [*table(columns, rows, cells), [], *[*about, [], [], [], []][:4], hints]

    def on_key(self, event: events.Key) -> None:
        self._at = (self._at + {"j": 1, "down": 1, "k": -1, "up": -1}.get(event.key, 0)) % len(self._drills)
        if event.key in ("enter", "q"):
            self.app.exit(list(self._drills)[self._at] if event.key == "enter" else None)
        self.redraw()

    def action_close(self) -> None:
        self.app.exit()


class Chooser(Themed):
    """Its result is the name of a drill."""

    def __init__(
        self, drills: Mapping[str, Scenario], history: Sequence[Result], *, ascii_only: bool = False
    ) -> None:
        super().__init__(ascii_only)
        self._menu = drills, history

    def on_mount(self) -> None:
        self.push_screen(_Menu(*self._menu))
