"""`archops workers` and `archops catalogue`: the commands for an archive on several hosts."""

import click

from archops.config.units import counted, format_duration
from archops.console.cli import output
from archops.console.cli.invocation import Invocation, in_archive, plainly, until_signal, yes_option
from archops.core.errors import Refused


@click.group(invoke_without_command=True)
@plainly
def workers(call: Invocation) -> int:
    """Show the workers, their hosts and their work."""
    context = click.get_current_context()
    return 0 if context.invoked_subcommand else int(context.invoke(list_workers))


@workers.command("list")
@in_archive
async def list_workers(call: Invocation) -> int:
    """Show each worker, and the stores that none reaches."""
    from archops.core.fleet import roll

    alive, now = call.engine.presence.alive, call.engine.clock.now()
    found, unreached = await call.engine.read(lambda tx: (roll.views(tx, alive), roll.unreached(tx, alive)))
    rows = [
        [
            w.host,
            str(w.pid),
            w.state,
            format_duration(now - w.started_at),
            ", ".join(w.stores),
            "; ".join(w.work),
        ]
        for w in found
    ]
    lines = output.table(["host", ">pid", "state", ">up", "reaches", "work"], rows)
    lines += [f'No worker can reach "{name}".' for name in unreached]
    return call.answer(
        {"workers": found, "unreached": unreached}, lines if found else ["No worker is alive."]
    )


def _must_be_shared(host: str | None) -> None:
    if not host:
        raise Refused("this is for hosts that share a catalogue in PostgreSQL.")


@workers.command()
@click.argument("host")
@yes_option
@in_archive
async def forget(call: Invocation, host: str, yes: bool) -> int:
    """Declare a host gone, and free the files that it was working on.

    Only when it is switched off, or will be restarted before it sees a store again: a process that
    wakes up there might finish a delete.
    """
    from archops.core.fleet import hosts

    _must_be_shared(call.engine.host)
    await call.confirm(yes, host, f'takes your word that no process on "{host}" will ever run on')
    freed = await call.engine.write(lambda tx: hosts.forget(tx, host))
    return call.answer(
        {"host": host, "freed": freed}, [f'"{host}" is forgotten, and its work is free for others.']
    )


@workers.command()
@yes_option
@plainly
def lead(call: Invocation, yes: bool) -> int:
    """Put this host's levels and stores in force, although they differ from the others'."""
    from archops.core.engine import Engine

    async def work() -> None:
        await call.confirm(
            yes, "lead", "puts this host's levels in force, and a lower level makes the worker trim"
        )
        async with Engine.open(call.directory, read_only=call.read_only, lead=True) as engine:
            _must_be_shared(engine.host)
            engine.must_be_writable()

    until_signal(work)
    return call.answer(
        {}, ["This host's configuration is in force. Copy archive.yaml and stores/ to the others."]
    )


@click.group()
@plainly
def catalogue(call: Invocation) -> int:
    """Move the catalogue to PostgreSQL."""
    return 0


@catalogue.command()
@click.argument("url")
@plainly
def move(call: Invocation, url: str) -> int:
    """Copy the catalogue into an empty database, read it all back, and use it from then on.

    URL is like postgresql://archops@db.example.org/archive. The SQLite file is kept.
    """
    from archops.core import relocation
    from archops.core.surroundings import Surroundings

    if call.read_only:
        raise Refused("the catalogue cannot be moved with --read-only.")
    counts, kept = until_signal(lambda: relocation.move(call.directory, url, Surroundings()))
    lines = [
        f"The catalogue is now {url}: {counted(sum(counts.values()), 'row')}, all read back.",
        f"{kept} is no longer used, and takes no changes. Start consoles and servers again.",
    ]
    return call.answer(
        {"catalogue": url, "rows": sum(counts.values()), "tables": counts, "kept": str(kept)}, lines
    )
