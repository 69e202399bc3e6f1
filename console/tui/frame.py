"""The screen around the pages: header, tabs, notices, the filter, the footer and the keys."""

from collections.abc import Sequence
from datetime import datetime
from typing import ClassVar

from textual import events
from textual.app import ComposeResult
from textual.containers import Container
from textual.screen import Screen
from textual.widgets import Input

from archops.config.units import counted
from archops.console.tui import actions
from archops.console.tui.actions import Action
from archops.console.tui.dialogs.base import entry
from archops.console.tui.feed import Feed
from archops.console.tui.pages.campaigns import CampaignsPage
from archops.console.tui.pages.events import EventsPage
from archops.console.tui.pages.files import FilesPage
from archops.console.tui.pages.forecast import ForecastPage
from archops.console.tui.pages.overview import OverviewPage
from archops.console.tui.pages.page import Page
from archops.console.tui.pages.queues import QueuesPage
from archops.console.tui.pages.stores import StoresPage
from archops.console.tui.text import Line, Span, dim, joined, line, spread, width, wrap
from archops.console.tui.widgets.lines import Lines
from archops.core.jobs.report import summary

_MOVES = {"j": "down", "k": "up", "g": "home", "G": "end"} | {
    key: key for key in ("down", "up", "pagedown", "pageup", "home", "end")
}


class Frame(Screen[None]):
    AUTO_FOCUS = ""
    PAGES: ClassVar[Sequence[type[Page]]] = (
        OverviewPage, StoresPage, FilesPage, QueuesPage, CampaignsPage, EventsPage, ForecastPage,
    )  # fmt: skip
    ALWAYS: ClassVar[Sequence[str]] = ("help", "quit")
    """The actions at the footer's right end."""
    NEVER: ClassVar[Sequence[str]] = ()

    def __init__(self, feed: Feed, hint: str) -> None:
        super().__init__()
        self.feed = feed
        self.pages: dict[str, Page] = {page.NAME: page(self) for page in self.PAGES}
        self.page = self.pages[actions.PAGES[0]]
        self._notice = hint, "work"
        self._followed: set[int] = set()
        draws = self._header, self._tabs, self._trouble, self._notices, self._footer
        self._bars = [Lines(draw, id=draw.__name__.strip("_")) for draw in draws]
        self._filter = entry(id="filter")

    def compose(self) -> ComposeResult:
        yield from self._bars[:3]
        yield Container(id="pages")
        yield self._bars[3]
        yield self._filter
        yield self._bars[4]

    def update(self) -> None:
        """The archive, or the page, has changed."""
        if (overview := self.feed.overview) is not None:
            for job in overview.jobs:
                if job.id in self._followed and job.ended:
                    self._followed.remove(job.id)
                    self.say(
                        f"Job {job.id} is {job.state}: {job.title}: {summary(job.counts)}.",
                        "warn" if job.exit_code else "good",
                    )
            if self.page.is_mounted:
                self.page.update()
            elif not self.page.is_attached:
                self.query_one("#pages").mount(self.page)
                self.feed.call(self._once_mounted, lambda _: None)
        self.redraw_bars()

    async def _once_mounted(self) -> None:
        await self.page._mounted_event.wait()
        self.update()

    def redraw_bars(self) -> None:
        for bar in self._bars:
            bar.redraw()

    def on_resize(self) -> None:
        self.call_after_refresh(self.update)

    def say(self, message: str, tone: str = "") -> None:
        """Until the next key."""
        self._notice = message, tone
        self.redraw_bars()

    def follow(self, job_id: int) -> None:
        self._followed.add(job_id)

    def turn_to(self, page: str, filter: str | None = None) -> None:
        self.page.display = False
        self.page = self.pages[page]
        self.page.display = True
        if filter is not None:
            self.page.set_filter(filter)
        self.update()

    def ask_filter(self) -> None:
        self._filter.display, self._filter.placeholder = True, self.page.FILTER_HINT
        self._filter.value = self.page.filter
        self._filter.focus()
        self.redraw_bars()

    def _close_filter(self) -> None:
        self._filter.display = False
        self.set_focus(None)
        self.redraw_bars()

    def on_input_changed(self, event: Input.Changed) -> None:
        if self._filter.display and event.value.strip() != self.page.filter:
            self.page.set_filter(event.value.strip())

    def on_input_submitted(self, event: Input.Submitted) -> None:
        self.page.set_filter(event.value.strip())
        self._close_filter()

    def on_key(self, event: events.Key) -> None:
        if not self.is_active:  # typed ahead, and meant for the dialog that has just opened
            return
        if self._filter.display:
            if event.is_printable and event.character:  # likewise, before the field had the focus
                self._filter.value += event.character
                self._filter.cursor_position = len(self._filter.value)
            elif event.key == "escape":
                self._close_filter()
                self.page.set_filter("")
            elif event.key in ("up", "down"):
                self.page.move(event.key)
            return
        key = event.character if event.is_printable and event.key != "space" else event.key
        if self._notice[0]:
            self.say("")
        if key in _MOVES and self.page.is_mounted:
            self.page.move(_MOVES[key])
        elif key and key in "123456789"[: len(self.pages)]:
            self.turn_to(list(self.pages)[int(key) - 1])
        elif action := self._action_for(key):
            self.page.perform(action)
        self.redraw_bars()

    def actions(self) -> list[Action]:
        return actions.on(self.page.NAME, self.feed.simulated)

    def why_not(self, action: Action) -> str | None:
        return None

    def _action_for(self, key: str | None) -> Action | None:
        return next((each for each in self.actions() if each.key == key), None)

    def _header(self, cells: int, _: int) -> list[Line]:
        overview, facts = self.feed.overview, [Span("read-only", "mark")] * self.feed.read_only
        if overview:
            alerts = len(overview.status.alerts) + bool(self.feed.trouble)
            grave = self.feed.trouble or any(alert.severity == "error" for alert in overview.status.alerts)
            wanted = any(each.waits_for == "a worker" for each in overview.queues)
            facts.append(
                Span("worker up", "good")
                if overview.worker
                else Span("no worker", "warn" if wanted else "dim")
            )
            facts.append(
                Span(counted(alerts, "alert"), "bad" if grave else "warn") if alerts else dim("no alerts")
            )
        facts.append(Span(f"{datetime.fromtimestamp(self.feed.now()):%H:%M}"))
        name = overview.status.name if overview else ""
        return [spread(line(Span("archops  ", "key"), Span(name, "strong")), joined(facts, "   "), cells)]

    def _tabs(self, cells: int, _: int) -> list[Line]:
        tabs = [
            line(Span(f" {n} {name.capitalize()} ", "tab")) if name == self.page.NAME
            else line(Span(f" {n} ", "key"), dim(f"{name.capitalize()} "))
            for n, name in enumerate(self.pages, 1)
        ]  # fmt: skip
        if width(joined(tabs, "")) > cells:
            tabs = [[*tab[:-1], Span(tab[-1].text.rstrip(), tab[-1].style)] for tab in tabs]
        return [joined(tabs, " " * (width(joined(tabs, " ")) <= cells))]

    def _trouble(self, cells: int, _: int) -> list[Line]:
        if not self.feed.trouble:
            return []
        stale = "\nWhat is shown may be out of date." * bool(self.feed.overview)
        return wrap(f"✗ {self.feed.trouble}{stale} Trying again.", cells, "bad", "  ")

    def _notices(self, cells: int, _: int) -> list[Line]:
        message, tone = self._notice
        rows = [
            row
            for each in message.split("\n")
            for row in wrap(each, cells, "dim" if each[:1] == "$" else tone)
        ]
        return rows[:4] if message else []

    def _footer(self, cells: int, _: int) -> list[Line]:
        def shown(action: Action) -> Line:
            off = self.page.hindrance(action) is not None
            return line(
                Span(actions.key_name(action), "track" if off else "key"),
                Span(f" {action.label}", "track" if off else "dim"),
            )

        if self._filter.display:
            return [
                line(Span("Enter", "key"), dim(" keep the filter  "), Span("Esc", "key"), dim(" drop it"))
            ]
        here = [a for a in self.actions() if a.name not in (*self.ALWAYS, *self.NEVER)]
        own = [shown(a) for a in here if a.footer is None or self.page.NAME in a.footer]
        always = joined(shown(a) for a in self.actions() if a.name in self.ALWAYS)
        while own and width(joined(own)) + width(always) + 2 > cells:
            own.pop()
        return [spread(joined(own), always, cells)]
