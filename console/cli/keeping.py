"""The commands that take files in, keep them whole and hand them back."""

import click

from archops.console import wording
from archops.console.cli.invocation import DURATION, TIME, Invocation, dry_run_option, in_archive
from archops.console.cli.running import job_options, perform

store_option = click.option("--store", metavar="NAME", help="Only the copies in this store.")
collection_option = click.option("--collection", metavar="NAME", help="Only this collection.")
path_option = click.option(
    "--path",
    "paths",
    metavar="PATH",
    multiple=True,
    help="Only this file or directory of the collection; repeatable.",
)
level_option = click.option(
    "--level", metavar="NAME", help="The level of a new collection, from archive.yaml."
)
message_option = click.option("-m", "--message", metavar="TEXT", help="For the snapshot in the history.")
manifest_option = click.option(
    "--manifest", metavar="FILE", help="Digests to check and keep; a file that differs is left out."
)


@click.command()
@click.argument("directory", metavar="DIR")
@click.option("--collection", metavar="NAME", required=True, help="The collection; made if it is new.")
@level_option
@click.option("--checksum", is_flag=True, help="Read even the files that look unchanged.")
@click.option("--prefer", metavar="STORE", multiple=True, help="Where the level leaves a choice; repeatable.")
@manifest_option
@click.option(
    "--bag",
    type=click.Choice(["whole", "payload", "no"]),
    help="A BagIt bag is checked, and kept whole; or only its data/; or taken as plain files.",
)
@message_option
@job_options
@in_archive
async def ingest(
    call: Invocation,
    directory: str,
    collection: str,
    level: str | None,
    checksum: bool,
    prefer: tuple[str, ...],
    manifest: str | None,
    bag: str | None,
    message: str | None,
    detach: bool,
    bwlimit: int,
) -> int:
    """Copy a directory's contents into a collection.

    DIR is never changed. Run again, it skips unchanged files and stores changed ones as new versions.
    """
    from archops.core.operations.ingest import request

    return await perform(
        call,
        await request(
            call.engine,
            directory,
            collection,
            level=level,
            checksum=checksum,
            prefer=prefer,
            manifest=manifest,
            bag=bag,
            message=message,
        ),
        detach,
        bwlimit,
    )


@click.command()
@click.argument("collection")
@click.option("--store", metavar="NAME", required=True, help="The store that has the folder.")
@level_option
@manifest_option
@job_options
@in_archive
async def adopt(
    call: Invocation,
    collection: str,
    store: str,
    level: str | None,
    manifest: str | None,
    detach: bool,
    bwlimit: int,
) -> int:
    """Catalogue a folder that is in a store already.

    COLLECTION is a directory at the top of the store. Nothing is moved or written.
    """
    from archops.core.operations.adopt import request

    return await perform(
        call, await request(call.engine, collection, store, level=level, manifest=manifest), detach, bwlimit
    )


@click.command()
@click.option("--all", "everything", is_flag=True, help="Every copy, due or not.")
@store_option
@collection_option
@path_option
@click.option(
    "--unknown", is_flag=True, help="Also list files in the stores that the catalogue does not know."
)
@click.option("--time-limit", type=DURATION, help="Start no more reads after this long, like 2h.")
@dry_run_option
@job_options
@in_archive
async def audit(
    call: Invocation, everything: bool, store: str | None, collection: str | None, paths: tuple[str, ...],
    unknown: bool, time_limit: float | None, dry_run: bool, detach: bool, bwlimit: int,
) -> int:  # fmt: skip
    """Read the copies that are due, and judge each by its digest."""
    from archops.core.operations.audit import request
    from archops.core.scope import Selection

    selection = Selection(store, collection, paths)
    wanted = await request(call.engine, selection, all=everything, unknown=unknown, time_limit=time_limit)
    if dry_run:
        from archops.core.audit_plan import plan

        efforts = await plan(call.engine, wanted.params)
        lines = list(wording.audit_plan(efforts)) or ["Nothing is due."]
        return call.answer(
            {"dry_run": True, "plan": efforts}, [*lines, "This was a dry run: nothing was read."]
        )
    return await perform(call, wanted, detach, bwlimit)


@click.command()
@store_option
@collection_option
@path_option
@job_options
@in_archive
async def repair(
    call: Invocation,
    store: str | None,
    collection: str | None,
    paths: tuple[str, ...],
    detach: bool,
    bwlimit: int,
) -> int:
    """Replace corrupt, missing and unreadable copies.

    It mends what audits have found. The bytes that it replaces stay in the store's quarantine.
    """
    from archops.core.operations.repair import request
    from archops.core.scope import Selection

    return await perform(
        call, await request(call.engine, Selection(store, collection, paths)), detach, bwlimit
    )


@click.command()
@click.option("--to", metavar="NAME", help="Put the new copies only in this store.")
@collection_option
@job_options
@in_archive
async def replicate(
    call: Invocation, to: str | None, collection: str | None, detach: bool, bwlimit: int
) -> int:
    """Make the copies that levels ask for."""
    from archops.core.operations.replicate import request
    from archops.core.scope import Selection

    return await perform(
        call, await request(call.engine, Selection(None, collection), to=to), detach, bwlimit
    )


@click.command()
@click.argument("collection")
@click.argument("destination", metavar="DEST")
@path_option
@click.option("--as-of", type=TIME, help="The tree as the archive had it then, like 2026-03-01T14:30.")
@click.option(
    "--snapshot", type=click.IntRange(1), metavar="N", help="The tree of a snapshot in the history."
)
@click.option("--prefer", metavar="STORE", help="Read from this store, where it has a sound copy.")
@job_options
@in_archive
async def restore(
    call: Invocation, collection: str, destination: str, paths: tuple[str, ...], as_of: float | None,
    snapshot: int | None, prefer: str | None, detach: bool, bwlimit: int,
) -> int:  # fmt: skip
    """Write a collection's tree into a directory, verified.

    A file in DEST that has other bytes is never overwritten.
    """
    from archops.core.history import snapshots
    from archops.core.operations.restore import request
    from archops.core.scope import Selection

    if snapshot and as_of is not None:
        raise click.UsageError("give --as-of or --snapshot, not both.")
    if snapshot:
        as_of = await call.engine.read(lambda tx: snapshots.moment(tx, collection, snapshot))
    selection = Selection(None, collection, paths)
    wanted = await request(call.engine, selection, destination, as_of=as_of, prefer=prefer)
    return await perform(call, wanted, detach, bwlimit)
