"""Screen 2: the stores."""

from collections.abc import Callable, Sequence
from functools import partial

from textual.app import ComposeResult

from archops.config import units
from archops.config.schema import check_name
from archops.config.units import counted, exact_rate, format_rate, format_size
from archops.config.windows import Window
from archops.console import wording
from archops.console.tui import figures
from archops.console.tui.actions import Action
from archops.console.tui.dialogs import migration, reports
from archops.console.tui.dialogs.confirm import Confirm
from archops.console.tui.dialogs.form import Field, Form, Values, command_line, whole_number
from archops.console.tui.dialogs.viewer import Viewer
from archops.console.tui.pages.lists import ListPage
from archops.console.tui.pages.page import Host
from archops.console.tui.text import Column, Line, Part, Span, dim, line, wrap
from archops.console.tui.widgets.grid import Row
from archops.console.tui.widgets.lines import Lines
from archops.core import audit_plan, decisions, events
from archops.core.estate import Mode
from archops.core.overview import MINUTES, Overview
from archops.core.results import Event, StoreStatus

STORE_COLUMNS = (
    Column("store"), Column("site", spare=1), Column("state"), Column("used"), Column("free", True, spare=3),
    Column("copies", True), Column("size", True, spare=2), Column("bad", True), Column("audited", True),
    Column("last 20 minutes", spare=4), Column("location", stretch=True, least=20, spare=5, path=True),
)  # fmt: skip


def store_cells(overview: Overview, s: StoreStatus) -> list[Part]:
    used: Part = dim("-")
    if s.total and s.free is not None and s.state not in ("lost", "retired"):
        share = 1 - s.free / s.total
        used = line(figures.bar(share, 6, "warn" if share > 0.9 else "work"), f" {figures.percent(share):>4}")
    audited = Span(figures.percent(s.audited), "bad" if s.overdue else "warn" if s.audited < 0.9 else "")
    return [
        Span(s.name, "strong"), s.site, figures.state(s.state), used,
        dim("-") if s.free is None else format_size(s.free), figures.number(s.copies),
        format_size(s.bytes), figures.number(s.bad, "bad"),
        dim("-") if not s.copies or s.state in ("lost", "retired") else audited if overview.covered else dim("…"),
        figures.spark(overview.throughput.get(s.name, ()), 20), dim(s.location),
    ]  # fmt: skip


def _checked(parse: Callable[[str], object]) -> Callable[[str], str]:
    """A store's file takes the text itself, once it is known to be right."""
    return lambda text: (parse(text), text)[1]


class StoresPage(ListPage):
    NAME = "stores"
    NEEDS_A_ROW = ("test_store", "what_if", "edit_store", "offline", "clear", "drain", "retire", "lose")

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._errors: dict[str, Sequence[Event]] = {}
        self._detail = Lines(self._draw_detail, title="Store").add_class("detail")

    def compose(self) -> ComposeResult:
        yield self.grid
        yield self._detail

    @property
    def store(self) -> StoreStatus:
        found: StoreStatus = self.grid.current
        return found

    @property
    def store_in_view(self) -> str | None:
        return self.store.name if self.grid.rows and self.store.state not in ("lost", "retired") else None

    def update(self) -> None:
        rows = [Row(s.name, s, store_cells(self.overview, s)) for s in self.overview.status.stores]
        self.show(
            STORE_COLUMNS, rows, "No store yet. Press n to add one for each place that is to hold copies."
        )
        self.moved(0)

    def moved(self, past: int) -> None:
        async def fetch(name: str) -> None:
            wanted = events.EventFilter(store=name, severity="warning")
            self._errors[name] = await self.engine.read(lambda tx: events.page(tx, wanted, 100))
            self._detail.redraw()

        self._detail.entitle(self.store.name if self.grid.rows else "Store")
        self._detail.redraw()
        if self.grid.rows:
            self.feed.call(partial(fetch, self.store.name), lambda _: None)

    def _facts(self, s: StoreStatus, cells: int) -> list[Line]:
        view, now = self.overview.estate.store(s.name), self.overview.at
        domains = ", ".join(f"{name} {value}" for name, value in view.domains.items())
        lines = [line(s.location, dim(f"  {domains}"))]
        if s.reason:
            since = f" since {figures.moment(s.since, now)}" if s.since else ""
            lines += wrap(f"✗ {s.state}{since}: {s.reason}", cells, "bad", "  ")
        room = (
            f", {format_size(s.free)} free of {format_size(s.total)}"
            if s.total and s.free is not None
            else ""
        )
        read = (
            f"; {figures.percent(s.audited)} read within their interval"
            if s.copies and self.overview.covered
            else ""
        )
        lines += wrap(f"{counted(s.copies, 'copy')} ({format_size(s.bytes)}){room}{read}", cells)
        if burden := wording.burden(audit_plan.cycle(self.engine, view, s)):
            lines += wrap(f"an audit cycle takes {burden}", cells)
        if view.configured:
            c = view.settings
            limits = [
                f"bandwidth {format_rate(c.bwlimit) if c.bwlimit else 'unlimited'}",
                f"concurrency {c.concurrency}",
            ]
            limits += [f"windows {', '.join(w.text for w in c.windows)}"] * bool(c.windows)
            lines += wrap(", ".join(limits + ["read-only"] * c.read_only + ["cold"] * c.cold), cells, "dim")
        rates = self.overview.throughput.get(s.name, [0])
        peak = dim(f" peak {format_rate(max(rates))}")
        return [*lines, line(dim("last hour "), figures.spark(rates, min(MINUTES, cells - 26)), peak)]

    def _draw_detail(self, cells: int, rows: int) -> list[Line]:
        if not self.grid.rows:
            return []
        errors = [
            figures.event_line(e, self.overview.at) for e in self._errors.get(self.store.name, ())[:rows]
        ]
        return [
            *self._facts(self.store, cells),
            line(Span("Errors and warnings", "heading")),
            *(errors or [line(dim("none"))]),
        ]

    def why_not(self, action: Action) -> str | None:
        if (why := super().why_not(action)) or action.name not in self.NEEDS_A_ROW:
            return why
        view = self.overview.estate.store(self.store.name)
        if view.mode == Mode.RETIRED or (view.gone and action.name not in ("offline", "retire")):
            return f'"{view.name}" is {view.mode}'
        if action.name == "clear" and not view.suspect:
            return f'"{view.name}" is not suspect'
        if action.name == "retire" and self.store.copies and not view.gone:
            return (
                f'"{view.name}" still holds {counted(self.store.copies, "copy")}; drain or migrate it first'
            )
        return None

    def do_open(self) -> None:
        s, errors, now = self.store, self._errors.get(self.store.name, ()), self.overview.at

        def draw(cells: int) -> list[Line]:
            history = reports.history(errors, now, cells, subject=True)
            return [*self._facts(s, cells), *reports.heading("Errors and warnings"), *history]

        self.open(
            Viewer(f"Store {s.name}", draw, command_line("log", "--store", s.name, "--severity", "warning"))
        )

    def do_test_store(self) -> None:
        async def test(name: str) -> None:
            found = await self.feed.order("store test", store=name)
            self.host.say("")
            self.open(
                Viewer(f"Test of {name}", partial(reports.checks, found), command_line("store", "test", name))
            )

        self.host.say(f'Testing "{self.store.name}"…')
        self.call(partial(test, self.store.name))

    def do_what_if(self) -> None:
        async def ask(name: str, site: str) -> None:
            alone = await self.engine.read(partial(decisions.what_if, store=name))
            together = await self.engine.read(partial(decisions.what_if, site=site))
            cases = [(f'If "{name}" were lost now', alone)]
            if len(together.stores) > 1:
                cases.append((f'If the site "{site}" were lost: {", ".join(together.stores)}', together))
            self.open(
                Viewer("What if", partial(reports.losses, cases), command_line("store", "what-if", name))
            )

        self.call(partial(ask, self.store.name, self.store.site))

    def do_edit_store(self) -> None:
        name, c = self.store.name, self.overview.estate.store(self.store.name).settings
        fields = [
            Field("site", "Site", c.site, "where it stands", "site=", True, check_name),
            Field(
                "bwlimit", "Bandwidth", exact_rate(c.bwlimit), "no limit; or like 20MB/s", "bwlimit=",
                parse=_checked(units.parse_rate),
            ),
            Field("concurrency", "Concurrency", str(c.concurrency), "", "concurrency=", parse=_checked(whole_number)),
            Field(
                "windows", "Time windows", ", ".join(w.text for w in c.windows), "always; or like 22:00-06:00, sat-sun",
                "windows=", parse=_checked(lambda text: [Window.parse(part) for part in text.split(",")]),
            ),
            Field("read_only", "Read-only", str(c.read_only).lower(), flag="read_only=", choices=("false", "true")),
        ]  # fmt: skip

        async def submit(values: Values) -> None:
            if changed := {f.name: values[f.name] or "" for f in fields if (values[f.name] or "") != f.value}:
                await self.feed.order(
                    "store set", store=name, settings=[f"{k}={v}" for k, v in changed.items()]
                )

        intro = "Running jobs follow at once. The worker keeps to the time windows."
        self.open(
            Form(self.feed, f"Edit {name}", ["store", "set", name], fields, submit, intro=intro, verb="save")
        )

    def do_offline(self) -> None:
        name = self.store.name
        mode = Mode.OFFLINE if self.overview.estate.store(name).mode == Mode.ONLINE else Mode.ONLINE
        self.call(
            partial(self.feed.order, f"store {mode}", store=name),
            f'"{name}" is {mode}.\n$ {command_line("store", mode, name)}',
        )

    def _confirm(self, title: str, plan: str, word: str, verb: str) -> None:
        command = command_line("store", verb, self.store.name)
        go = partial(self.feed.order, f"store {verb}", store=self.store.name)
        self.open(Confirm(self.feed, title, partial(wrap, plan), word, command, go))

    def do_clear(self) -> None:
        s = self.store
        plan = f'"{s.name}" is suspect: {s.reason}.\n'
        plan += "Once cleared, its good copies count again and the worker repairs the rest."
        self._confirm(f"Clear {s.name}", plan, "", "clear")

    def do_drain(self) -> None:
        self.call(partial(migration.drain, self, self.store.name))

    def do_retire(self) -> None:
        name = self.store.name
        plan = f'"{name}" goes out of use for good. Nothing in it is touched.'
        plan += f" Its {counted(self.store.copies, 'copy')} can never count again." * bool(self.store.copies)
        self._confirm(f"Retire {name}", plan, name, "retire")

    def do_lose(self) -> None:
        s = self.store
        plan = (
            f'The {counted(s.copies, "copy")} in "{s.name}" stop counting, and new ones are due elsewhere: a running '
            "`archops worker` makes them, or press c. Nothing is deleted, and o brings the store back."
        )
        self._confirm(f"Declare {s.name} lost", plan, s.name, "lost")
