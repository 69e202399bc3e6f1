"""`archops collection`."""

import click

from archops.config.units import format_size
from archops.console.cli import output
from archops.console.cli.invocation import Invocation, in_archive
from archops.core.errors import Refused


@click.group()
def collection() -> None:
    """List collections, and change their levels."""


@collection.command("list")
@in_archive
async def list_collections(call: Invocation) -> int:
    """Show each collection's level, size and health."""
    from archops.core.browse import collection_facts

    found = await call.engine.read(collection_facts)
    rows = [
        [c.name, c.owner, f"{c.files:,}", format_size(c.bytes), f"{c.at_risk:,}", f"{c.lost:,}",
         f"{c.level} ({c.demand}){', archivable' * c.archivable}"]
        for c in found
    ]  # fmt: skip
    lines = output.table(["collection", "owner", ">files", ">size", ">at risk", ">lost", "level"], rows)
    empty = ["There is no collection yet. Make one with: archops ingest DIR --collection NAME"]
    return call.answer({"collections": found}, lines if found else empty)


@collection.command("set")
@click.argument("name")
@click.option("--level", metavar="NAME", help="A level from archive.yaml.")
@click.option(
    "--archivable/--not-archivable", default=None, help="Whether a copy may go to its level's cold store."
)
@click.option("--owner", metavar="NAME")
@in_archive
async def change(
    call: Invocation, name: str, level: str | None, archivable: bool | None, owner: str | None
) -> int:
    """Change a collection's level, owner or archivable mark.

    A running worker then makes or trims copies to match; so do `replicate` and `trim`.
    """
    from archops.core.decisions import set_collection

    if level is None and archivable is None and owner is None:
        raise Refused("say what to change: --level, --archivable, --not-archivable or --owner.")
    await call.engine.write(
        lambda tx: set_collection(tx, name, level=level, archivable=archivable, owner=owner)
    )
    return call.answer({"name": name}, [f'Collection "{name}" is changed.'])
