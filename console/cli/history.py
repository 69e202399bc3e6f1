"""A collection's history: snapshots, what differs between them, undelete and purge."""

from functools import partial

import click

from archops.config.units import format_size, format_time
from archops.console import wording
from archops.console.cli import output
from archops.console.cli.invocation import TIME, Invocation, dry_run_option, in_archive, yes_option
from archops.console.cli.keeping import path_option
from archops.console.cli.running import job_options, perform
from archops.storage.names import printable

_NUMBER = click.IntRange(1, 2**31 - 2)
_version_option = click.option("--version", type=_NUMBER, metavar="N", help="Only this version, of one file.")


@click.group()
def history() -> None:
    """List and compare a collection's snapshots."""


@history.command("list")
@click.argument("collection")
@click.option("--limit", type=click.IntRange(1, 10**6), default=50, show_default=True)
@in_archive
async def list_snapshots(call: Invocation, collection: str, limit: int) -> int:
    """Each ingest, sync or batch of changes, the newest first."""
    from archops.core.history import snapshots

    found = await call.engine.read(lambda tx: snapshots.page(tx, collection, limit))
    rows = [
        [
            str(s.number),
            format_time(s.at),
            s.author,
            *(f"{n:,}" for n in (s.added, s.changed, s.deleted)),
            s.message,
        ]
        for s in found
    ]
    lines = output.table([">snapshot", "when", "author", ">added", ">changed", ">deleted", "message"], rows)
    return call.answer({"snapshots": found}, lines if found else ["It has no snapshot yet."])


@history.command()
@click.argument("collection")
@click.argument("first", metavar="FROM", type=click.IntRange(0))
@click.argument("last", metavar="[TO]", type=click.IntRange(0), required=False)
@in_archive
async def compare(call: Invocation, collection: str, first: int, last: int | None) -> int:
    """The files that differ between two snapshots, or between one and now."""
    from archops.core.history import snapshots

    then, now = await call.engine.read(
        lambda tx: (
            snapshots.moment(tx, collection, first),
            None if last is None else snapshots.moment(tx, collection, last),
        )
    )
    after: bytes | None = b""
    with output.Streamed("differences", call.json) as out:
        while after is not None:
            page = partial(
                snapshots.compare, collection=collection, then=then, now=now, limit=1000, after=after
            )
            found, after = await call.engine.read(page)
            if found:
                out.add(found, (f"{each.change:8} {printable(each.path)}" for each in found))
    return 0


@click.command()
@click.argument("collection")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@_version_option
@job_options
@in_archive
async def undelete(
    call: Invocation, collection: str, paths: tuple[str, ...], version: int | None, detach: bool, bwlimit: int
) -> int:
    """Bring back deleted files, or an earlier version.

    A PATH may be a directory, or . for all. Each file gets a new version with the old bytes.
    """
    from archops.core.operations.undelete import request
    from archops.core.scope import Selection

    return await perform(
        call, await request(call.engine, Selection(None, collection, paths), version), detach, bwlimit
    )


@click.command()
@click.argument("collection")
@path_option
@_version_option
@click.option("--before", type=TIME, help="Only what was replaced or deleted by this time.")
@dry_run_option
@yes_option
@job_options
@in_archive
async def purge(
    call: Invocation, collection: str, paths: tuple[str, ...], version: int | None, before: float | None,
    dry_run: bool, yes: bool, detach: bool, bwlimit: int,
) -> int:  # fmt: skip
    """Destroy earlier versions and deleted files, for good.

    It never touches the current version of a file.
    """
    from archops.core.operations.purge import request
    from archops.core.scope import Selection

    wanted, plan = await request(
        call.engine, Selection(None, collection, paths), before=before, version=version
    )
    said = wording.purge_plan(plan.versions, plan.files, format_size(plan.bytes))
    if dry_run or not plan.versions:
        return call.answer({"plan": plan, "purged": 0}, [said])
    call.say(said)
    await call.confirm(yes, collection, "cannot be undone")
    return await perform(call, wanted, detach, bwlimit, plan=output.plain(plan))
