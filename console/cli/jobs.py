"""`archops jobs` and `archops worker`."""

import logging
from collections.abc import Sequence

import click

from archops.config.units import format_duration, format_rate
from archops.console import wording
from archops.console.cli import output
from archops.console.cli.invocation import (
    RATE,
    Interrupted,
    Invocation,
    dry_run_option,
    in_archive,
    plainly,
    yes_option,
)
from archops.console.cli.running import conclude, described, figures, progress_bar
from archops.core.errors import Refused
from archops.core.results import Job

_ID = click.IntRange(1, 2**62)
job_argument = click.argument("job_id", metavar="[ID]", type=_ID, required=False)


@click.group(invoke_without_command=True)
@plainly
def jobs(call: Invocation) -> int:
    """List, steer and wait for jobs."""
    context = click.get_current_context()
    return 0 if context.invoked_subcommand else int(context.invoke(list_jobs))


async def _recent(call: Invocation, ended: int) -> list[Job]:
    from archops.core.jobs import report

    return await call.engine.read(lambda tx: report.recent(tx, call.engine.presence.alive, ended))


@jobs.command("list")
@click.option("--limit", type=click.IntRange(0, 10_000), default=20, help="How many ended jobs to show.")
@in_archive
async def list_jobs(call: Invocation, limit: int) -> int:
    """Show the unfinished jobs, and the last that ended."""
    from archops.core.jobs.report import summary

    found = await _recent(call, limit)
    rows = [
        [
            str(j.id),
            j.state,
            f"{int(j.fraction * 100)}%",
            j.actor,
            j.title,
            summary(j.counts) if j.ended else figures(j),
        ]
        for j in found
    ]
    lines = output.table([">id", "state", ">done", "by", "job", ""], rows)
    return call.answer({"jobs": found}, lines if found else ["There has been no job yet."])


@jobs.command()
@in_archive
async def queues(call: Invocation) -> int:
    """Show what waits and runs, by queue and store."""
    from archops.core.jobs.dispatch import worker_alive
    from archops.core.queues import lines

    engine = call.engine
    found = await engine.read(lambda tx: lines(tx, engine.presence.alive, worker_alive(tx, engine)))
    rows = [
        [q.queue, q.store or "any", str(q.job.id), "?" if q.waiting is None else f"{q.waiting:,}", f"{q.running:,}",
         format_rate(q.rate), format_duration(q.oldest), q.waits_for or ""]
        for q in found
    ]  # fmt: skip
    header = ["queue", "store", ">job", ">waiting", ">running", ">rate", ">oldest", "waits for"]
    return call.answer({"queues": found}, output.table(header, rows) if found else ["All queues are empty."])


@jobs.command()
@click.argument("job_id", metavar="ID", type=_ID)
@in_archive
async def show(call: Invocation, job_id: int) -> int:
    """Show a job's report, with each file that it could not leave in order."""
    from archops.core.jobs import dispatch, report

    job = await dispatch.job(call.engine, job_id)
    result = await call.engine.read(lambda tx: report.result(tx, job_id, call.engine.presence.alive, 10**7))
    steps = ", ".join(f"{count:,} {step}" for step, count in job.steps.items())
    lines = [
        f"job {job.id}, {job.state}: {job.title}",
        f"by {job.actor}; {figures(job)}; {steps or 'no steps'}",
    ]
    return call.answer({**output.plain(job), **output.plain(result)}, [*lines, *described(result, 10**7)])


async def _chosen(
    call: Invocation, job_id: int | None, verb: str, states: Sequence[str], many: bool
) -> list[int]:
    if job_id is not None:
        return [job_id]
    found = [job.id for job in await _recent(call, 0) if job.state in states]
    if len(found) > 1 and not many:
        raise Refused(f"say which job to {verb}: {', '.join(map(str, found))}.")
    return found


async def _steer(
    call: Invocation, verb: str, job_id: int | None, states: Sequence[str], many: bool = False
) -> int:
    from archops.core.jobs import dispatch, queue

    chosen = await _chosen(call, job_id, verb, states, many)
    changed = [await dispatch.steer(call.engine, getattr(queue, verb), each) for each in chosen]
    lines = [f"Job {job.id} is {job.state}: {job.title}" for job in changed] or [
        f"There is no job to {verb}."
    ]
    return call.answer(
        {"jobs": changed, **({"job": job_id, "state": changed[0].state} if job_id else {})}, lines
    )


_ACTIVE = ("queued", "running", "waiting", "interrupted")


@jobs.command()
@job_argument
@in_archive
async def pause(call: Invocation, job_id: int | None) -> int:
    """Stop a job, or all, at a safe point."""
    return await _steer(call, "pause", job_id, _ACTIVE, many=True)


@jobs.command()
@job_argument
@in_archive
async def resume(call: Invocation, job_id: int | None) -> int:
    """Hand a paused or interrupted job, or all, to a worker."""
    from archops.core import pausing

    if job_id is None:
        await call.engine.write(pausing.resume)
    return await _steer(call, "resume", job_id, ("paused", "waiting", "interrupted", "queued"), many=True)


@jobs.command()
@job_argument
@in_archive
async def cancel(call: Invocation, job_id: int | None) -> int:
    """End a job. What it has done stays done."""
    return await _steer(call, "cancel", job_id, (*_ACTIVE, "paused", "holding"))


@jobs.command()
@click.argument("job_id", metavar="ID", type=_ID)
@in_archive
async def retry(call: Invocation, job_id: int) -> int:
    """Have a worker do what a failed or cancelled job left."""
    return await _steer(call, "retry", job_id, ())


@jobs.command()
@click.argument("job_id", metavar="ID", type=_ID)
@dry_run_option
@yes_option
@in_archive
async def release(call: Invocation, job_id: int, dry_run: bool, yes: bool) -> int:
    """End a migration's holding period: verify again, then delete."""
    from archops.core import migration_plan
    from archops.core.jobs import dispatch

    if (job := await dispatch.job(call.engine, job_id)).state != "holding":
        raise Refused(f"job {job_id} is {job.state}, so it cannot be released.")
    source = job.params["store"]
    plan = await migration_plan.plan(call.engine, source, job.params["target"], job.params.get("collection"))
    if dry_run:
        return call.answer({"dry_run": True, "plan": plan}, wording.plan(plan, False))
    call.say(*wording.plan(plan, False))
    await call.confirm(yes, source, f'deletes copies from "{source}"')
    return await _steer(call, "release", job_id, ())


@jobs.command("set")
@click.argument("job_id", metavar="ID", type=_ID)
@click.option("--priority", type=int, help="0 to 100; the higher goes first.")
@click.option("--bwlimit", metavar="RATE", help="Like 20MB/s, or `none`.")
@click.option(
    "--concurrency", type=int, help="Batches at a time for each store; 0 for the store's own number."
)
@in_archive
async def tune(
    call: Invocation, job_id: int, priority: int | None, bwlimit: str | None, concurrency: int | None
) -> int:
    """Change a job's priority, bandwidth or concurrency while it runs."""
    from archops.core.jobs import dispatch, queue

    values: dict[str, int | None] = {} if priority is None else {"priority": priority}
    if bwlimit is not None:
        values["bwlimit"] = None if bwlimit == "none" else RATE.convert(bwlimit, None, None)
    if concurrency is not None:
        values["concurrency"] = concurrency or None
    if not values:
        raise Refused("say what to change: --priority, --bwlimit or --concurrency.")
    job = await dispatch.steer(call.engine, lambda tx, each: queue.tune(tx, each, **values), job_id)
    return call.answer(job, [f"Job {job_id} is changed."])


@jobs.command()
@job_argument
@in_archive
async def wait(call: Invocation, job_id: int | None) -> int:
    """Wait for a job, and exit as it did.

    With no ID: for all that have not ended, or if there is none, the last.
    """
    from archops.core.jobs import dispatch

    chosen = (
        await _chosen(call, job_id, "wait for", _ACTIVE, many=True)
        or [job.id for job in await _recent(call, 1)][:1]
    )
    with progress_bar() as progress:
        results = [await dispatch.wait(call.engine, each, progress) for each in chosen]
    if not results:
        return call.answer({}, ["There has been no job yet."])
    *others, worst = sorted(results, key=lambda result: (0, 2, 3, 1).index(result.exit_code))
    call.say(*(line for result in others for line in described(result)))
    return conclude(call, worst)


FORECAST = "forecast"


async def _forecast(question: str) -> str:
    from archops.sim.forecast import afar  # only now: it takes a while to load

    return await afar.answer(question)


class _Stopped(click.Command):
    """For a worker, a signal is the usual way to end."""

    def invoke(self, ctx: click.Context) -> int:
        try:
            return int(super().invoke(ctx))
        except Interrupted:
            return ctx.ensure_object(Invocation).answer({"stopped": True}, [])


@click.command(cls=_Stopped)
@click.option("--store", "stores", metavar="NAME", multiple=True, help="Only this store's work; repeatable.")
@click.option("--until-idle", is_flag=True, help="End when nothing more can be done now.")
@click.option("--on-demand", is_flag=True, hidden=True)
@in_archive
async def worker(call: Invocation, stores: tuple[str, ...], until_idle: bool, on_demand: bool) -> int:
    """Run queued jobs, due audits and automatic repairs.

    SIGTERM stops it at a safe point; its jobs go back to the queue.
    """
    from archops.core.jobs import dispatch
    from archops.core.scope import Scope
    from archops.core.status import status
    from archops.core.worker import Worker

    logging.basicConfig(format="%(asctime)s worker: %(message)s", datefmt="%Y-%m-%dT%H:%M:%S")
    logging.getLogger("archops").setLevel(logging.INFO)
    await (
        running := Worker(
            call.engine, stores, until_idle=until_idle, on_demand=on_demand, answerers={FORECAST: _forecast}
        )
    ).run()
    ran = [await dispatch.job(call.engine, each) for each in dict.fromkeys(running.jobs)]
    if not until_idle:
        return call.answer({"jobs": ran}, [])
    damage = await call.engine.read(lambda tx: Scope().damage(tx))
    left = any(job.state != "holding" and job.state != "running" for job in await _recent(call, 0))
    trouble = left or any(job.state == "failed" for job in ran) or (await status(call.engine)).exit_code
    return call.answer({"jobs": ran}, [], 1 if any(damage) else 3 if trouble else 0)
