"""Screen 4: each job's queue for each store, below them the jobs that have ended, and the workers."""

from textual.app import ComposeResult

from archops.config.units import format_duration, format_rate, format_size
from archops.console import wording
from archops.console.tui import figures
from archops.console.tui.pages.jobs import JobsPage
from archops.console.tui.text import Column, Line, Span, dim, line, wrap
from archops.console.tui.widgets.grid import Row
from archops.console.tui.widgets.lines import Lines
from archops.core.jobs.report import summary
from archops.core.queues import QUEUE_OF

_COLUMNS = (
    Column("job", True), Column("queue"), Column("store"), Column("state"), Column("waiting", True),
    Column("running", True, spare=1), Column("rate", True, 9), Column("last seconds", spare=4), Column("oldest", True),
    Column("priority", True, spare=2), Column("waits for", least=9), Column("title", stretch=True, least=24, spare=3),
)  # fmt: skip


class QueuesPage(JobsPage):
    NAME = "queues"

    def compose(self) -> ComposeResult:
        yield self.grid
        yield Lines(self._draw_job, id="job", title="Job")
        yield Lines(self._draw_workers, id="workers", title="Workers")

    def update(self) -> None:
        rows = [
            Row(
                (q.job.id, q.store), q.job,
                [
                    str(q.job.id), q.queue, q.store or dim("any"), figures.state(q.job.state),
                    dim("?") if q.waiting is None else figures.number(q.waiting), figures.number(q.running),
                    format_rate(q.rate) if q.rate else dim("-"), figures.spark(q.rates, 16), format_duration(q.oldest),
                    str(q.job.priority), Span(q.waits_for or "", "warn"), q.job.title,
                ],
            )
            for q in self.overview.queues
        ]  # fmt: skip
        for job in self.overview.jobs:
            if job.ended:
                known = [dim(str(job.id)), dim(QUEUE_OF[job.kind]), dim(job.params.get("store", "any"))]
                rows.append(
                    Row((job.id, None), job, [*known, figures.state(job.state), *[""] * 7, dim(job.title)])
                )
        self.show(_COLUMNS, rows, "No job yet. Press i to ingest, a to audit, or m to migrate.")
        panel, count = self.query_one("#workers"), len(self._worker_lines())
        panel.display = self.overview.shared or len(self.overview.workers) > 1
        panel.styles.height = min(count, max(self.size.height // 3, 3)) + 2
        self.moved(0)

    def _worker_lines(self) -> list[Line]:
        now = self.overview
        if not now.workers:
            return [line(Span("No worker is alive.", "warn"), dim("  Start one: archops worker"))]
        names = [f"{each.host} {each.pid}" for each in now.workers]
        reaches = [", ".join(each.stores) or "no store" for each in now.workers]
        lines = [
            line(
                Span(name.ljust(max(map(len, names))), "strong"), "  ",
                Span(f"{each.state:7}", "bad" if each.state == "silent" else ""), "  ",
                dim(stores.ljust(max(map(len, reaches)))), "  ", "; ".join(each.work),
            )
            for each, name, stores in zip(now.workers, names, reaches, strict=True)
        ]  # fmt: skip
        unreached = ", ".join(f'"{name}"' for name in now.unreached)
        return [line(Span(f"No worker can reach {unreached}.", "warn"))] * bool(unreached) + lines

    def _draw_workers(self, cells: int, rows: int) -> list[Line]:
        lines = self._worker_lines() if self.feed.overview else []
        if len(lines) > rows > 1:
            return [*lines[: rows - 1], line(dim(f"and {len(lines) - rows + 1} more: archops workers"))]
        return lines

    def _draw_job(self, cells: int, rows: int) -> list[Line]:
        if not self.grid.rows:
            return []
        job = self.job
        limits = (
            f"priority {job.priority}, bandwidth {format_rate(job.bwlimit) if job.bwlimit else 'unlimited'}"
        )
        sizes = f" {figures.percent(job.fraction):>4}  {format_size(job.bytes_done)} of {format_size(job.bytes)}  "
        return [
            line(Span(job.title, "strong"), *([f"  {mounts}"] if (mounts := wording.mounts(job)) else [])),
            line(figures.progress(job, cells // 3), sizes, figures.outlook(job, self.overview.at)),
            *wrap(summary(job.counts) if job.counts or job.ended else "nothing done yet", cells)[:1],
            line(dim(f"by {job.actor}, {limits}, concurrency {job.concurrency or 'by store'}")),
        ]
