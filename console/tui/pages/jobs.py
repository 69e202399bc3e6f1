"""What the Queues and Campaigns screens share: the steering of the job under the cursor."""

from dataclasses import replace
from functools import partial

from archops.config.units import exact_rate
from archops.console.tui.actions import Action
from archops.console.tui.dialogs import reports
from archops.console.tui.dialogs.confirm import Confirm
from archops.console.tui.dialogs.form import Field, Form, Values, command_line, whole_number
from archops.console.tui.dialogs.requests import BWLIMIT
from archops.console.tui.dialogs.viewer import Viewer
from archops.console.tui.pages.lists import ListPage
from archops.console.tui.text import wrap
from archops.core.jobs import dispatch
from archops.core.results import Job

_STEP = 10


class JobsPage(ListPage):
    NEEDS_A_ROW = ("pause", "tune", "sooner", "later", "retry", "cancel", "release")

    @property
    def job(self) -> Job:
        found: Job = self.grid.current
        return found

    def why_not(self, action: Action) -> str | None:
        if (why := super().why_not(action)) or action.name not in self.NEEDS_A_ROW:
            return why
        state = self.job.state
        allowed = {
            "retry": state in ("failed", "cancelled", "waiting"),
            "release": state == "holding",
            "pause": not self.job.ended and state != "holding",
        }
        return None if allowed.get(action.name, not self.job.ended) else f"job {self.job.id} is {state}"

    def _steer(self, verb: str, done: str, **values: int) -> None:
        flags = [word for name, value in values.items() for word in (f"--{name}", str(value))]
        self.call(
            partial(self.feed.order, f"jobs {verb}", job=self.job.id, **values),
            f"Job {self.job.id} {done}.\n$ {command_line('jobs', verb, str(self.job.id), *flags)}",
        )

    def do_pause(self) -> None:
        if self.job.state in ("paused", "interrupted"):
            self._steer("resume", "is resumed")
        else:
            self._steer("pause", "is paused")

    def do_retry(self) -> None:
        self._steer("retry", "is queued again")

    def _shift(self, step: int) -> None:
        priority = min(max(self.job.priority + step, 0), 100)
        self._steer("set", f"has priority {priority}", priority=priority)

    def do_sooner(self) -> None:
        self._shift(_STEP)

    def do_later(self) -> None:
        self._shift(-_STEP)

    def do_cancel(self) -> None:
        job = self.job
        plan = partial(wrap, f"{job.title}\nWhat it has done stays done, and t runs the rest later.")
        go = partial(self.feed.order, "jobs cancel", job=job.id)
        self.open(
            Confirm(
                self.feed, f"Cancel job {job.id}", plan, "", command_line("jobs", "cancel", str(job.id)), go
            )
        )

    def do_tune(self) -> None:
        job = self.job

        async def submit(values: Values) -> None:
            await self.feed.order("jobs set", job=job.id, **values)

        concurrency, priority = str(job.concurrency or ""), str(job.priority)
        fields = [
            replace(BWLIMIT, value=exact_rate(job.bwlimit)),
            Field("concurrency", "Concurrency", concurrency, "by store; or 1-16", "--concurrency", parse=whole_number),
            Field("priority", "Priority", priority, "0 to 100; higher goes first", "--priority", True, whole_number),
        ]  # fmt: skip
        command = ["jobs", "set", str(job.id)]
        self.open(
            Form(self.feed, f"Limits of job {job.id}", command, fields, submit, intro=job.title, verb="set")
        )

    def do_open(self) -> None:
        async def show(job: Job) -> None:
            draw = partial(reports.job, job, await dispatch.result(self.engine, job.id), self.overview.at)
            self.open(Viewer(f"Report of job {job.id}", draw, command_line("jobs", "show", str(job.id))))

        self.call(partial(show, self.job))
