"""Screen 1: is anything in danger, what is being done about it, and when will it be over?"""

from collections.abc import Sequence

from textual.app import ComposeResult
from textual.containers import Horizontal, Vertical

from archops.config.units import counted, format_rate, format_size
from archops.console.tui import figures
from archops.console.tui.dialogs.viewer import Viewer
from archops.console.tui.pages.page import Page
from archops.console.tui.pages.stores import STORE_COLUMNS, store_cells
from archops.console.tui.text import Column, Line, Part, Span, dim, joined, line, spread, table, width, wrap
from archops.console.tui.widgets.lines import Lines
from archops.core.overview import DAYS
from archops.core.queues import QUEUES
from archops.core.results import Alert

_KEY_FOR = {
    "repair": "r",
    "replicate": "c",
    "audit": "a",
    "trim": "T",
    "store": "2",
    "files": "3",
    "jobs": "4",
}


class OverviewPage(Page):
    """A small terminal folds the right-hand panels into those on the left."""

    NAME = "overview"

    def compose(self) -> ComposeResult:
        with Horizontal(classes="band"):
            yield Lines(self._health, id="health", title="Health")
            yield Lines(self._trends, title=f"Trends, {DAYS} days").add_class("roomy")
        yield Lines(self._stores, title="Stores")
        with Horizontal(classes="band"):
            yield Lines(self._work, title="Queues")
            yield Lines(self._campaigns_panel, title="Campaigns").add_class("roomy")
        with Horizontal(classes="rest"):
            with Vertical():
                yield Lines(self._news, id="news", title="Alerts")
                yield Lines(self._collections, title="Collections").add_class("roomy")
            yield Lines(self._events, title="Events").add_class("roomy")

    @property
    def _roomy(self) -> bool:
        return self.screen.has_class("-wide") and self.screen.has_class("-tall")

    def update(self) -> None:
        status = self.overview.status
        self.query_one("#health", Lines).entitle(
            f"Health · {counted(status.files, 'file')} · {format_size(status.bytes)}"
        )
        self.query_one("#news", Lines).entitle("Alerts" if self._roomy else "Alerts and events")
        super().update()

    def do_alerts(self) -> None:
        def draw(cells: int) -> list[Line]:
            lines = []
            for alert in alerts:
                lines += wrap(alert.message, cells, figures.state(alert.severity).style)
                lines += wrap(f"  $ {alert.command}", cells, "dim") if alert.command else []
            return lines or [line("There is no alert.")]

        alerts = self.overview.status.alerts
        self.open(Viewer("Alerts", draw, "archops status"))

    def do_filter(self) -> None:
        self.host.turn_to("files")
        self.host.ask_filter()

    def _health(self, cells: int, _: int) -> list[Line]:
        status = self.overview.status
        if not status.files:
            step = "Press i to ingest a directory, or A to adopt a folder that is in a store."
            return [
                line("No files yet."),
                line(dim(step if status.stores else "Press n to add a first store.")),
            ]
        share = f"{status.healthy * 10_000 // status.files / 100:g}%"
        counts = joined(
            [
                line(Span("█ ", "good"), f"healthy {share}"),
                line(Span("▓ ", "warn"), "at risk ", figures.number(status.at_risk, "warn")),
                line(Span("✗ ", "bad"), "lost ", figures.number(status.lost, "bad")),
            ],
            "   ",
        )
        trend = line(dim(f"in danger, {DAYS} d "), figures.spark(self._fortnights(), DAYS // 2, "warn"))
        room = not self._roomy and width(counts) + width(trend) < cells
        return [figures.health_bar(status, cells), spread(counts, trend, cells) if room else counts]

    def _fortnights(self) -> list[int]:
        days = self.overview.trends["endangered"]
        return [max(days[n : n + 2]) for n in range(0, len(days), 2)]

    def _trends(self, cells: int, _: int) -> list[Line]:
        trends, status = self.overview.trends, self.overview.status
        return [
            line(dim("held       "), figures.spark(trends["bytes"], DAYS), f"  {format_size(status.bytes)}"),
            line(
                dim("in danger  "),
                figures.spark(trends["endangered"], DAYS, "warn"),
                f"  {status.at_risk + status.lost:,}",
            ),
        ]

    def _stores(self, cells: int, _: int) -> list[Line]:
        stores = [store for store in self.overview.status.stores if store.state != "retired"]
        if not stores:
            return [line(dim("No store yet. Press n to add one for each place that is to hold copies."))]
        most = max(self.app.size.height // 4 - 1, 3)
        shown = (
            stores
            if len(stores) <= most
            else sorted(stores, key=lambda s: (s.state == "online", not s.bad))[: most - 1]
        )
        lines = table(STORE_COLUMNS, [store_cells(self.overview, store) for store in shown], cells)
        return lines + [line(dim(f"and {len(stores) - len(shown)} more: press 2"))] * (shown is not stores)

    def _work(self, cells: int, _: int) -> list[Line]:
        rows: list[Sequence[Part]] = []
        for name in QUEUES:
            lines = [each for each in self.overview.queues if each.queue == name]
            if not lines and not self._roomy:
                continue
            rate, waits = (
                sum(each.rate for each in lines),
                [each.waits_for for each in lines if each.waits_for],
            )
            rates = [sum(each.rates[n] for each in lines if len(each.rates) >= -n) for n in range(-12, 0)]
            busy = next((each.job for each in lines if each.job.state == "running"), None)
            outlook = (
                figures.outlook(busy, self.overview.at)
                if busy
                else Span(f"waits for {waits[0]}" if waits else "", "warn")
            )
            waiting = sum(each.waiting or 0 for each in lines)
            unplanned = any(each.waiting is None and each.job.state != "running" for each in lines)
            rows.append(
                [
                    name if lines else dim(name), dim("?") if unplanned and not waiting else figures.number(waiting),
                    figures.number(sum(each.running for each in lines)), format_rate(rate) if rate else dim("-"),
                    figures.spark(rates, 12), outlook,
                ]
            )  # fmt: skip
        columns = [
            Column("queue"), Column("waiting", True, 9), Column("running", True), Column("rate", True, 9),
            Column("", spare=1), Column("", stretch=True, least=14),
        ]  # fmt: skip
        found = table(columns, rows, cells) if rows else [line(dim("Nothing is queued or running."))]
        return found if self._roomy else found + self._campaigns(cells, 2, ended=False)

    def _campaigns(self, cells: int, most: int, ended: bool) -> list[Line]:
        rows: list[Sequence[Part]] = []
        for job in [job for job in self.overview.campaigns if ended or not job.ended][:most]:
            title, rate = job.title.removeprefix("migrate "), format_rate(job.rate) if job.rate else ""
            outlook = figures.outlook(job, self.overview.at)
            rows.append([title, figures.progress(job, 16), figures.percent(job.fraction), rate, outlook])
        columns = [
            Column("", stretch=True, least=12),
            Column(""),
            Column("", True, 4),
            Column("", True, spare=1),
            Column(""),
        ]
        return table(columns, rows, cells, header=False) if rows else []

    def _campaigns_panel(self, cells: int, _: int) -> list[Line]:
        lines = self._campaigns(cells, len(QUEUES) + 1, ended=True) or [
            line(dim("None yet. Press m to plan a migration."))
        ]
        return lines + [[]] * (len(QUEUES) + 1 - len(lines))

    def _alert(self, alert: Alert, cells: int) -> list[Line]:
        tone = "bad" if alert.severity == "error" else "warn"
        key = _KEY_FOR.get((alert.command or "- -").split()[1])
        key = "W" if "no worker" in alert.message else key
        hint = line(dim("  press "), Span(key, "key")) if key else []
        lines = wrap(f"{'✗' if tone == 'bad' else '▲'} {alert.message}", cells - width(hint), tone, "  ")
        return [spread(lines[0], hint, cells), *lines[1:3]]

    def _news(self, cells: int, rows: int) -> list[Line]:
        alerts = self.overview.status.alerts
        lines = [each for alert in alerts for each in self._alert(alert, cells)]
        if len(lines) > rows:
            lines = [self._alert(alert, cells)[0] for alert in alerts]
        if len(lines) > rows:
            return [*lines[: rows - 1], line(dim(f"and {len(alerts) - rows + 1} more: press Enter"))]
        if not alerts and self.overview.status.files and self.overview.covered and not self.feed.trouble:
            lines = [line(Span("● ", "good"), "Every file has its copies, by their last verdicts.")]
        return lines if self._roomy else lines + self._events(cells, rows - len(lines))

    def _collections(self, cells: int, rows: int) -> list[Line]:
        found = sorted(self.overview.collections, key=lambda each: (-each.lost, -each.at_risk))[:rows]
        columns = [
            Column("collection", stretch=True, least=12), Column("files", True), Column("size", True),
            Column("at risk", True), Column("lost", True), Column("level", spare=1),
        ]  # fmt: skip
        shown: list[Sequence[Part]] = [
            [Span(c.name, "strong"), figures.number(c.files), format_size(c.bytes), figures.number(c.at_risk, "warn"),
             figures.number(c.lost, "bad"), c.level]
            for c in found
        ]  # fmt: skip
        return table(columns, shown, cells) if shown else [line(dim("None yet."))]

    def _events(self, cells: int, rows: int) -> list[Line]:
        return [figures.event_line(event, self.overview.at) for event in self.overview.events[:rows]]
