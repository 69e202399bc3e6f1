"""The commands that delete copies. Each shows its plan, and asks."""

from typing import Any

import click

from archops.console import wording
from archops.console.cli.invocation import DURATION, Invocation, dry_run_option, in_archive, yes_option
from archops.console.cli.keeping import collection_option, store_option
from archops.console.cli.running import job_options, perform


async def campaign(
    call: Invocation, source: str, target: str | None, *, dry_run: bool, yes: bool, detach: bool, bwlimit: int,
    collection: str | None = None, keep_source: bool = False, sample: int | None = None, hold: float | None = None,
) -> int:  # fmt: skip
    from archops.core import migration_plan
    from archops.core.operations.migrate import request

    engine, keeps = call.engine, keep_source or sample is not None
    wanted = await request(
        engine, source, target, collection=collection, keep_source=keep_source, sample=sample, hold=hold
    )
    plan = await migration_plan.plan(engine, source, target, collection, keeps)
    lines = list(wording.plan(plan, keeps))
    if dry_run:
        data = {"dry_run": True, "moved": 0, "failed": 0, "blocked": plan.blocked, "plan": plan}
        return call.answer(data, [*lines, "This was a dry run: nothing was changed."])
    for line in lines:
        click.echo(line, err=call.json or detach)
    if not keeps:
        engine.must_be_writable()
        await call.confirm(yes, source, f'deletes copies from "{source}"')
    if target is None:
        from archops.core.decisions import set_mode
        from archops.core.estate import Mode

        await engine.write(lambda tx: set_mode(tx, source, Mode.DRAINING))
    return await perform(call, wanted, detach, bwlimit, plan=plan)


@click.command()
@click.argument("source", metavar="SRC")
@click.argument("target", metavar="DST")
@collection_option
@click.option("--keep-source", is_flag=True, help="Copy, and delete nothing.")
@click.option("--sample", type=int, metavar="N", help="Try it: copy only N files, and delete nothing.")
@click.option("--hold", type=DURATION, help="Keep the source copies this long; then verify again and delete.")
@dry_run_option
@yes_option
@job_options
@in_archive
async def migrate(call: Invocation, source: str, target: str, **options: Any) -> int:
    """Move one store's copies to another.

    A copy is deleted from SRC only once its new copy was read back and matched, and its level
    is still met. SRC stays a usable store until it is retired.
    """
    return await campaign(call, source, target, **options)


@click.command()
@store_option
@collection_option
@dry_run_option
@yes_option
@job_options
@in_archive
async def trim(
    call: Invocation,
    store: str | None,
    collection: str | None,
    dry_run: bool,
    yes: bool,
    detach: bool,
    bwlimit: int,
) -> int:
    """Delete the copies that levels do not ask for.

    Before each delete, as many other copies as the level asks for are read and matched.
    """
    from archops.core.operations.trim import request, totals, wanted
    from archops.core.scope import Scope, Selection

    trimming = await request(call.engine, Selection(store, collection))
    going = await call.engine.read(lambda tx: totals(tx.estate, wanted(tx, Scope.of(tx, trimming.params))))
    copies, lines = {name: count for name, (count, _) in going.items()}, list(wording.trim_plan(going))
    if dry_run:
        data = {"dry_run": True, "trimmed": 0, "failed": 0, "blocked": 0, "plan": copies}
        return call.answer(data, lines or ["There is no surplus copy."])
    if copies:
        click.echo("\n".join(lines), err=call.json or detach)
        await call.confirm(yes, " ".join(copies), "deletes copies")
    return await perform(call, trimming, detach, bwlimit)
