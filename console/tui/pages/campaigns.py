"""Screen 5: migrations, live."""

from collections.abc import Sequence
from functools import partial

from textual.app import ComposeResult

from archops.config.units import format_rate, format_size
from archops.console import wording
from archops.console.tui import figures
from archops.console.tui.dialogs import migration, reports
from archops.console.tui.pages.jobs import JobsPage
from archops.console.tui.pages.page import Host
from archops.console.tui.text import Column, Line, Part, Span, dim, line, spread, wrap
from archops.console.tui.widgets.grid import Row
from archops.console.tui.widgets.lines import Lines
from archops.core import trends
from archops.core.catalogue.transaction import Tx
from archops.core.jobs import report
from archops.core.results import Job, JobResult

_REPLOT = 2.5
"""Seconds. Every column of the plot moves each time, which costs a large terminal 4 kB."""
_COLUMNS = (
    Column("job", True), Column("campaign", stretch=True, least=18), Column("progress"), Column("", True, 4),
    Column("size", True, spare=2), Column("rate", True, 9, spare=1), Column("", least=10), Column("by", spare=3),
)  # fmt: skip


class CampaignsPage(JobsPage):
    NAME = "campaigns"

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._facts: tuple[JobResult, str, Sequence[float]] | None = None
        self._detail = Lines(self._draw_detail, title="Campaign").add_class("detail")
        self._newest, self._replot_at = 0, 0.0

    def compose(self) -> ComposeResult:
        yield self.grid
        yield self._detail

    def _cells(self, job: Job) -> list[Part]:
        return [
            str(job.id), job.title.removeprefix("migrate "), figures.progress(job, 14),
            figures.percent(job.fraction), format_size(job.bytes), format_rate(job.rate) if job.rate else dim("-"),
            figures.outlook(job, self.overview.at), dim(job.actor),
        ]  # fmt: skip

    def update(self) -> None:
        rows = [Row(job.id, job, self._cells(job)) for job in self.overview.campaigns]
        self.show(
            _COLUMNS,
            rows,
            "No campaign yet. Press m to plan a migration; you see the plan before anything moves.",
        )
        newest = max(range(len(self.grid.rows)), key=lambda n: self.grid.rows[n].value.id, default=None)
        if newest is not None and self.grid.rows[newest].value.id > self._newest:
            self._newest = self.grid.rows[newest].value.id
            self.grid.move(newest - self.grid.cursor)
        else:
            self.moved(0)

    def moved(self, past: int) -> None:
        async def fetch(job: Job) -> None:
            facts, now = await self.engine.read(partial(self._read, job)), self.overview.at
            if (
                self._facts
                and self._facts[0].job == job.id
                and job.state == "running"
                and now < self._replot_at
            ):
                self._facts = facts[0], *self._facts[1:]
            else:
                self._facts, self._replot_at = facts, now + _REPLOT
            self._detail.redraw()

        self._detail.entitle(f"Job {self.job.id} · {self.job.title}" if self.grid.rows else "Campaign")
        self._detail.redraw()
        if self.grid.rows:
            self.feed.call(partial(fetch, self.job), lambda _: None)

    def _read(self, job: Job, tx: Tx) -> tuple[JobResult, str, Sequence[float]]:
        return report.result(tx, job.id, self.engine.presence.alive, 20), *trends.of_job(tx, job.id, 150)

    def _draw_detail(self, cells: int, rows: int) -> list[Line]:
        if not self.grid.rows or not self._facts or self._facts[0].job != self.job.id:
            return []
        job, (result, unit, rates) = self.job, self._facts
        done = f"{wording.headline(result)}; {format_size(job.bytes_done)} of {format_size(job.bytes)}"
        lines = [
            spread(line(Span(done, "strong")), line(figures.outlook(job, self.overview.at)), cells),
            reports.steps(job),
        ]
        notes = [row for sentence in wording.closing(result) for row in wrap(sentence, cells)]
        notes += reports.problems(result, cells, 20)
        height = max(min(rows - len(lines) - len(notes) - 1, 12), 3)
        lines += [*figures.plot(rates, cells, height), line(dim(f"{'':11}throughput, by the {unit}")), *notes]
        return (
            lines if len(lines) <= rows else [*lines[: rows - 1], line(dim("Enter shows the whole report."))]
        )

    def do_release(self) -> None:
        self.call(partial(migration.release, self, self.job))
