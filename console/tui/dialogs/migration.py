"""The guided migration: choose, see the plan, try a sample, confirm."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from archops.config.units import format_duration, format_rate, format_size, parse_duration
from archops.console import wording
from archops.console.tui import figures
from archops.console.tui.dialogs.confirm import Confirm, Trial
from archops.console.tui.dialogs.form import Field, Form, Values, command_line, switch
from archops.console.tui.dialogs.requests import BWLIMIT, any_collection, stores
from archops.console.tui.text import Line, Span, line, wrap
from archops.core import migration_plan
from archops.core.jobs import report
from archops.core.operations import migrate
from archops.core.results import Job, MigrationPlan

if TYPE_CHECKING:
    from archops.console.tui.pages.page import Page

_SAMPLE = 20


def _plan_lines(plan: MigrationPlan, keeps: bool, cells: int) -> list[Line]:
    lines = []
    for sentence in wording.plan(plan, keeps):
        lines += wrap(sentence, cells, "warn" if sentence.startswith(("Blocked", "It does not fit")) else "")
    return lines


def choose(page: "Page", source: str | None) -> None:
    status = page.overview.status
    by_copies = sorted((s for s in status.stores if s.name in stores(page)), key=lambda s: -s.copies)
    source = source or by_copies[0].name
    emptiest = min((s for s in by_copies if s.name != source), key=lambda s: (s.state != "online", s.copies))
    fields = [
        Field("source", "From", source, choices=stores(page)),
        Field("target", "To", emptiest.name, choices=stores(page)),
        any_collection(page),
        Field(
            "hold",
            "Hold source",
            hint="delete at once; or after, like 7d",
            flag="--hold",
            parse=parse_duration,
        ),
        switch("keep_source", "Keep source", "--keep-source", hint="copy, and delete nothing"),
        BWLIMIT,
    ]

    async def submit(v: Values) -> Callable[[], None]:
        options = {name: v[name] for name in ("collection", "keep_source", "hold")}
        await migrate.request(page.engine, v["source"], v["target"], **options)
        plan = await migration_plan.plan(
            page.engine, v["source"], v["target"], v["collection"], v["keep_source"]
        )
        return partial(page.open, _Review(page, v, plan, form.command).dialog())

    intro = "Moves one store's copies to another. Nothing happens until you have seen the plan."
    page.open(
        form := Form(
            page.feed,
            "Migrate, 1 of 2: choose",
            ["migrate"],
            fields,
            submit,
            intro=intro,
            verb="see the plan",
        )
    )


class _Review:
    def __init__(self, page: "Page", values: Values, plan: MigrationPlan, command: str) -> None:
        self._page, self._values, self._plan, self._command = page, values, plan, command
        self._sample: int | None = None

    def dialog(self) -> Confirm:
        word = "" if self._values["keep_source"] else self._plan.source
        trial = Trial(f"try {_SAMPLE} files", self._try)
        return Confirm(
            self._page.feed, "Migrate, 2 of 2: the plan", self._draw, word, self._command, self._go, trial
        )

    def _draw(self, cells: int) -> list[Line]:
        lines = _plan_lines(self._plan, self._values["keep_source"], cells)
        if hold := self._values["hold"]:
            lines += wrap(
                f"The deletes wait for {format_duration(hold)}; then both copies are read again.", cells
            )
        if job := next((job for job in self._page.overview.campaigns if job.id == self._sample), None):
            lines += [[], *self._sample_lines(job, cells)]
        return lines

    def _sample_lines(self, job: Job, cells: int) -> list[Line]:
        if not job.ended:
            return [line("Sample  ", figures.bar(job.fraction, 20), "  ", figures.state(job.state))]
        if job.state != "done":
            return wrap(
                f"✗ Sample: {report.summary(job.counts)}. See job {job.id} under Campaigns.", cells, "bad"
            )
        seconds = max((job.finished_at or 0) - (job.started_at or 0), 0.01)
        pace = f", {format_size(job.bytes)} at {format_rate(job.bytes / seconds)}" if job.bytes else ""
        return [line(Span("Sample passed: ", "good"), f"{report.summary(job.counts)} and read back{pace}.")]

    async def _try(self) -> None:
        values = {name: self._values[name] for name in ("source", "target", "collection", "bwlimit")}
        self._sample = await self._page.feed.order("migrate", **values, sample=_SAMPLE)
        self._page.feed.hurry()

    async def _go(self) -> None:
        await self._page.file("migrate", self._values, show="campaigns")


async def drain(page: "Page", name: str) -> None:
    plan = await migration_plan.plan(page.engine, name, None, None)
    go = partial(page.file, "store drain", {"store": name}, show="campaigns")
    command = command_line("store", "drain", name)
    page.open(Confirm(page.feed, f"Drain {name}", partial(_plan_lines, plan, False), name, command, go))


async def release(page: "Page", job: Job) -> None:
    source = job.params["store"]
    plan = await migration_plan.plan(page.engine, source, job.params["target"], job.params.get("collection"))
    go = partial(page.feed.order, "jobs release", job=job.id)
    command = command_line("jobs", "release", str(job.id))
    page.open(
        Confirm(page.feed, f"Release job {job.id}", partial(_plan_lines, plan, False), source, command, go)
    )
