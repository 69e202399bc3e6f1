"""The commands that only look: status, log and files."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from archops.config.units import counted, format_size, format_time
from archops.console import wording
from archops.console.cli import output
from archops.console.cli.invocation import TIME, Invocation, in_archive
from archops.core.results import Event, StoreStatus
from archops.storage.names import printable

if TYPE_CHECKING:
    from archops.core.browse import FileFacts

_PAGE = 5000


def store_table(stores: Sequence[StoreStatus], locations: bool = False) -> list[str]:
    header = [
        "store",
        "site",
        "state",
        ">copies",
        ">size",
        ">bad",
        ">audited",
        ">free",
        *(["location"] * locations),
    ]
    rows = [
        [
            s.name, s.site, s.state, f"{s.copies:,}", format_size(s.bytes), f"{s.bad:,}",
            f"{int(s.audited * 100)}%" if s.copies else "-", "-" if s.free is None else format_size(s.free),
            *([s.location] * locations),
        ]
        for s in stores
    ]  # fmt: skip
    return output.table(header, rows)


@click.command()
@in_archive
async def status(call: Invocation) -> int:
    """Say whether anything is in danger.

    The exit code is 1 if a file is at risk or lost; 3 if a store is unreachable or suspect, or
    audits are a whole cycle overdue.
    """
    from archops.core.status import status

    now = await status(call.engine)
    health = f"{now.healthy:,} healthy, {now.at_risk:,} at risk, {now.lost:,} lost"
    lines = [f"{printable(now.name)}: {counted(now.files, 'file')}, {format_size(now.bytes)}: {health}."]
    lines += (
        ["", *store_table(now.stores)]
        if now.stores
        else ["Add a store with: archops store add NAME DIRECTORY"]
    )
    for alert in now.alerts:
        lines += ["", f"{output.coloured(alert.severity)}: {printable(alert.message)}."]
        lines += [f"  Next: {alert.command}"] if alert.command else []
    return call.answer(now, lines, now.exit_code)


def event_line(event: Event) -> str:
    about = " ".join(filter(None, (event.store and f'"{event.store}"', wording.place(event))))
    kind = output.coloured(event.severity, event.kind.ljust(11))
    job = f" (job {event.job})" if event.job else ""
    return f"{format_time(event.at)}  {printable(event.actor)}  {kind} {about}{about and ': '}{event.message}{job}"


@click.command()
@click.argument("words", nargs=-1)
@click.option("--job", type=click.IntRange(1, 2**62), metavar="ID")
@click.option("--store", metavar="NAME")
@click.option("--collection", metavar="NAME")
@click.option("--path", metavar="PATH", help="A file, or a directory with all below it.")
@click.option("--kind", metavar="KIND", help="Like corrupt, repaired, moved or job.")
@click.option("--actor", metavar="NAME", help="Who did it.")
@click.option("--severity", type=click.Choice(["info", "warning", "error"]), help="This one and worse.")
@click.option("--since", type=TIME)
@click.option(
    "--limit",
    type=click.IntRange(0, 2**62),
    help="Only the last so many. Default: 100 on a terminal, else all.",
)
@in_archive
async def log(call: Invocation, words: tuple[str, ...], limit: int | None, **filters: Any) -> int:
    """Show what was done and found, when and by whom.

    The oldest comes first. Each of WORDS must be in an event's message, kind, actor or path.
    """
    from archops.core.events import EventFilter, page

    wanted, after = EventFilter(words=" ".join(words), **filters), 0
    limit = (100 if call.interactive else 0) if limit is None else limit
    if limit and len(last := await call.engine.read(lambda tx: page(tx, wanted, limit + 1))) > limit:
        after = last[-1].id
        click.echo(f"Only the last {limit:,} events; for all, add --limit 0.", err=True)
    with output.Streamed("events", call.json) as out:
        while events := await call.engine.read(partial(page, wanted=wanted, limit=_PAGE, after=after)):
            after = events[-1].id
            out.add(events, map(event_line, events))
    return 0


@click.command()
@click.argument("words", nargs=-1)
@click.option("--collection", metavar="NAME")
@click.option("--path", metavar="PATH", help="A file, or a directory with all below it.")
@click.option("--digest", metavar="HEX", help="The first digits of a digest.")
@click.option("--health", type=click.Choice(["lost", "at_risk", "healthy"]))
@click.option("--store", metavar="NAME", help="Those with a copy there.")
@click.option(
    "--limit", type=click.IntRange(0, 2**62), help="Only so many. Default: 100 on a terminal, else all."
)
@in_archive
async def files(call: Invocation, words: tuple[str, ...], limit: int | None, **filters: Any) -> int:
    """List files with their copies, the most endangered first.

    Each of WORDS must be in a file's path.
    """
    from archops.core.browse import FileFilter, find

    wanted, after = FileFilter(words=" ".join(words), **filters), None
    left = ((100 if call.interactive else 0) if limit is None else limit) or 2**62
    with output.Streamed("files", call.json) as out:
        while rows := await call.engine.read(
            partial(find, wanted=wanted, limit=min(left, _PAGE) or 1, after=after)
        ):
            if not left:
                click.echo("There are more; for all, add --limit 0.", err=True)
                break
            after, left = rows[-1].cursor, left - len(rows)
            found = [
                {"collection": r.collection, "path": r.path, "size": r.size, "health": r.health,
                 "copies": {store: mark.name.lower() for store, mark in r.marks.items()}}
                for r in rows
            ]  # fmt: skip
            out.add(found, map(_file_line, found))
    return 0


def _file_line(file: dict[str, Any]) -> str:
    copies = " ".join(store if mark == "ok" else f"{store}:{mark}" for store, mark in file["copies"].items())
    health = output.coloured(file["health"], file["health"].ljust(7))
    return (
        f"{health} {format_size(file['size']):>8}  {file['collection']}/{printable(file['path'])}  [{copies}]"
    )


@click.command()
@click.argument("collection")
@click.argument("path")
@in_archive
async def show(call: Invocation, collection: str, path: str) -> int:
    """Show one file's versions, digests, copies and history."""
    from archops.core.browse import facts

    found = await call.engine.read(lambda tx: facts(tx, collection, os.fsencode(path)))
    return call.answer(found, _file_facts(found))


def _file_facts(file: "FileFacts") -> Iterator[str]:
    from archops.core import damage

    yield f"{file.collection}/{printable(file.path)}: {output.coloured(file.health)}"
    yield f"id {file.id}, level {file.level}"
    for v in file.versions:
        yield f"\nversion {v.number}, {counted(v.size, 'byte')}, entered {format_time(v.created_at)}"
        yield f"  {v.algorithm} {v.digest}"
        yield from (f"  {d.algorithm} {d.digest}{' (supplied)' * d.supplied}" for d in v.further)
        if v.block_size:
            yield f"  a digest for each block of {counted(v.block_size, 'byte')}"
        rows = [
            [c.store, c.verdict, format_time(c.verdict_at), printable(c.key), c.remark or ""]
            for c in v.copies
        ]
        yield from ("  " + line for line in output.table(["store", "verdict", "read", "key", ""], rows))
        if v.health == "lost" and (located := [c.damaged for c in v.copies if c.damaged]):
            if dead := damage.common(located):
                yield f"  No copy is known to have its {damage.words(dead)}."
            else:
                yield "  Each block survives in some copy. Rebuild it with: archops repair"
    yield ""
    yield from map(event_line, reversed(file.history))
