"""Runs a job for a command: with a progress bar in the foreground, or detached."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from archops.config.units import format_duration, format_rate, format_size
from archops.console import wording
from archops.console.cli import output
from archops.console.cli.invocation import RATE, Invocation
from archops.core.results import Job, JobResult
from archops.storage.names import printable

if TYPE_CHECKING:
    from archops.core.jobs.queue import Request

_SHOWN = 20


def job_options(function: Any) -> Any:
    function = click.option("--bwlimit", type=RATE, help="The most to read, like 20MB/s.")(function)
    return click.option("--detach", is_flag=True, help="Leave the job to a worker.")(function)


def figures(job: Job) -> str:
    """Bytes, rate and time left."""
    total = format_size(job.bytes) + ("" if job.planned else "+")
    left = "" if job.seconds_left is None else f"  {format_duration(job.seconds_left)} left"
    standing = f"waits for {job.waits_for}" if job.waits_for else job.state
    pace = (
        f"  {format_rate(job.rate)}{left}" if job.rate else "" if job.state == "running" else f"  {standing}"
    )
    return f"{format_size(job.bytes_done)} / {total}{pace}  {wording.mounts(job)}".rstrip()


@contextmanager
def progress_bar() -> Iterator[Callable[[Job], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[more]}"),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task("starting", total=1, more="")
        yield lambda job: bar.update(
            task, description=job.kind, completed=job.fraction, more=figures(job), refresh=True
        )


def described(result: JobResult, most: int = _SHOWN) -> Iterator[str]:
    listed = wording.listed(result)
    for problem in listed[:most]:
        store = f' in "{problem.store}"' if problem.store else ""
        yield f"{output.coloured(problem.verdict)}: {wording.place(problem)}{store}: {problem.reason}"
    omitted = wording.omitted(result)
    if more := max(len(listed) - most, 0) + omitted:
        yield f"... and {more:,} more. See them with: archops jobs show {result.job}"
    yield f"{result.kind}: {wording.headline(result)}."
    yield from map(printable, wording.closing(result))


def conclude(call: Invocation, result: JobResult, **more: Any) -> int:
    data = output.plain(result) | more
    if result.exit_code > 1:
        message = " ".join([f"{wording.headline(result)}.", *wording.closing(result)])
        data["error"] = {"code": "refused" if result.exit_code == 2 else "unfinished", "message": message}
    return call.answer(data, described(result), result.exit_code)


async def perform(
    call: Invocation, request: "Request", detach: bool, bwlimit: int | None, **more: Any
) -> int:
    from archops.core import chores
    from archops.core.jobs import dispatch

    if detach:
        job_id = await dispatch.detach(call.engine, request, bwlimit)
        output.emit({"job": job_id})
        click.echo(f"Job {job_id} is queued. Follow it with: archops jobs wait {job_id}", err=True)
        return 0
    with progress_bar() as progress:
        result = await dispatch.run(call.engine, request, bwlimit, progress)
    for failure in await chores.report(call.engine):
        click.echo(f"{output.coloured('warning')}: {printable(failure)}", err=True)
    return conclude(call, result, **more)
