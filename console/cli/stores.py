"""`archops store`."""

from typing import Any

import click

from archops.config.units import counted, format_size
from archops.console import wording
from archops.console.cli import output
from archops.console.cli.invocation import SETTING, Invocation, dry_run_option, in_archive, yes_option
from archops.console.cli.looking import store_table
from archops.console.cli.moving import campaign
from archops.console.cli.running import job_options
from archops.core.errors import Refused
from archops.storage.names import printable


@click.group()
def store() -> None:
    """Add, list, test, steer and retire stores."""


@store.command()
@click.argument("name")
@click.argument("location")
@click.option("--site", help="Where it is; levels can ask for distinct sites. Default: NAME.")
@click.option(
    "--set", "settings", type=SETTING, multiple=True, help="A key of its file, like bwlimit=50MB/s."
)
@in_archive
async def add(call: Invocation, name: str, location: str, site: str | None, settings: Any) -> int:
    """Probe a place, mark it, and make it a store.

    Files that are there already are left alone; `adopt` catalogues them.

    \b
    LOCATION                          --set keys, among others
    a directory
    s3://bucket/prefix                endpoint, region, profile, storage_class
    sftp://user@host:port/path        identity_file, known_hosts, remote_hash
    webdav+https://host/path          username, password_env, token_file
    a directory with tape behind it   type=hsm, preset=ltfs|lustre|tsm
    what a site's programs reach      type=command, preset=rclone|hpss|irods
    """
    from archops.config.schema import check_name
    from archops.core import stores

    warnings = await stores.add(call.engine, name, location, site, dict(settings))
    added = call.engine.config.stores[check_name(name)]
    for warning in warnings:
        click.echo(f"warning: {warning}.", err=True)
    data = {"name": name, "location": added.location, "site": added.site, "warnings": warnings}
    return call.answer(data, [f'Added store "{name}" at {added.location} (site "{added.site}").'])


@store.command("list")
@in_archive
async def list_stores(call: Invocation) -> int:
    """Show each store's state, room and copies."""
    from archops.core.audit_plan import cycle
    from archops.core.status import status

    found, estate = (await status(call.engine)).stores, await call.engine.estate()
    cycles = [cycle(call.engine, estate.store(each.name), each) for each in found]
    notes = [f'An audit cycle of "{e.store}" takes {wording.burden(e)}.' for e in cycles if wording.burden(e)]
    empty = ["There is no store yet. Add one with: archops store add NAME DIRECTORY"]
    return call.answer(
        {"stores": found, "cycles": cycles}, store_table(found, locations=True) + notes if found else empty
    )


@store.command()
@click.argument("name")
@in_archive
async def test(call: Invocation, name: str) -> int:
    """Run the store contract's checks on a store.

    They write only in a scratch directory below .archops/, and remove it.
    """
    from archops.core import stores

    checks = await stores.test(call.engine, name)
    failed = sum(check.outcome == "failed" for check in checks)
    lines = [
        f"{output.coloured(c.outcome, c.outcome.ljust(7))} {c.name}{c.reason and ': '}{c.reason}"
        for c in checks
    ]
    verdict = (
        f'Store "{name}" failed {counted(failed, "check")}.' if failed else f'Store "{name}" is in order.'
    )
    data: dict[str, Any] = {"name": name, "failed": failed, "checks": checks}
    if failed:
        data["error"] = {"code": "failed", "message": verdict}
    return call.answer(data, [*lines, verdict], 3 if failed else 0)


@store.command("set")
@click.argument("name")
@click.argument("settings", metavar="KEY=VALUE...", type=SETTING, nargs=-1, required=True)
@in_archive
async def configure(call: Invocation, name: str, settings: Any) -> int:
    """Change a store's settings; KEY= removes one.

    Running jobs follow at once. Keys: location, site, domains.NAME, bwlimit, concurrency,
    windows, reserve, read_only, cold, timeout, and those of its back end.
    """
    from archops.core import stores

    await stores.configure(call.engine, name, dict(settings))
    return call.answer({"name": name, "set": dict(settings)}, [f'Store "{name}" is changed.'])


async def _set_mode(call: Invocation, name: str, mode: str, then: str) -> int:
    from archops.core.decisions import set_mode
    from archops.core.estate import Mode

    await call.engine.write(lambda tx: set_mode(tx, name, Mode(mode)))
    return call.answer({"name": name, "state": mode}, [f'Store "{name}" is {mode}. {then}'.strip()])


@store.command()
@click.argument("name")
@in_archive
async def offline(call: Invocation, name: str) -> int:
    """Keep all jobs away from a store. Its copies still count."""
    return await _set_mode(call, name, "offline", f"Bring it back with: archops store online {name}")


@store.command()
@click.argument("name")
@in_archive
async def online(call: Invocation, name: str) -> int:
    """Use an offline, draining or lost store again."""
    return await _set_mode(call, name, "online", "")


@store.command()
@click.argument("name")
@yes_option
@in_archive
async def lost(call: Invocation, name: str, yes: bool) -> int:
    """Declare a store lost, so that its copies are made elsewhere."""
    (await call.engine.estate()).store(name)
    await call.confirm(yes, name, f'stops counting the copies in "{name}"')
    return await _set_mode(
        call, name, "lost", "A worker makes new copies elsewhere; or run: archops replicate"
    )


@store.command()
@click.argument("name")
@in_archive
async def clear(call: Invocation, name: str) -> int:
    """Trust a suspect store again."""
    from archops.core.decisions import clear_suspect

    await call.engine.write(lambda tx: clear_suspect(tx, name))
    return call.answer({"name": name, "suspect": False}, [f'Store "{name}" is not suspect.'])


@store.command()
@click.argument("name")
@dry_run_option
@yes_option
@job_options
@in_archive
async def drain(call: Invocation, name: str, **options: Any) -> int:
    """Move a store's copies wherever their levels allow.

    The store takes no new copies from then on.
    """
    return await campaign(call, name, None, **options)


@store.command()
@click.argument("name")
@dry_run_option
@yes_option
@in_archive
async def retire(call: Invocation, name: str, dry_run: bool, yes: bool) -> int:
    """Take an emptied or lost store out of use, for good. It deletes nothing."""
    from archops.core.decisions import check_retirable

    hopes = await call.engine.read(lambda tx: check_retirable(tx, name))
    if dry_run:
        return call.answer(
            {"name": name, "dry_run": True, "only_copies": hopes}, [f'Store "{name}" can be retired.']
        )
    if hopes:
        await call.confirm(yes, name, f"gives up {counted(hopes, 'copy')} of which there is no other")
    return await _set_mode(call, name, "retired", "Nothing in it was touched.")


@store.command()
@click.argument("name")
@dry_run_option
@yes_option
@in_archive
async def collect(call: Invocation, name: str, dry_run: bool, yes: bool) -> int:
    """Delete the chunks that no file uses from a chunked store.

    Other jobs may go on writing meanwhile.
    """
    from archops.core import chunks

    view = (await call.engine.estate()).store(name)
    chunks.check(call.engine, view, dry_run=dry_run)
    if not dry_run:
        await call.confirm(yes, name, f'deletes the chunks in "{name}" that no file uses')
    unused = await chunks.collect(call.engine, view, dry_run=dry_run)
    what = f"{counted(unused.chunks, 'unused chunk')} ({format_size(unused.bytes)})"
    data = {"name": name, "dry_run": dry_run, "chunks": unused.chunks, "bytes": unused.bytes}
    return call.answer(data, [f'{"Would delete" if dry_run else "Deleted"} {what} from "{name}".'])


@store.command("what-if")
@click.argument("name", required=False)
@click.option("--site", help="Lose every store of this site instead.")
@in_archive
async def what_if(call: Invocation, name: str | None, site: str | None) -> int:
    """Show which files would be at risk or gone if a store were lost now."""
    from archops.core import decisions

    if (name is None) == (site is None):
        raise Refused("name one store, or one site with --site.")
    loss = await call.engine.read(lambda tx: decisions.what_if(tx, store=name, site=site))
    files = [
        {"health": state, "collection": collection, "path": path} for state, collection, path in loss.examples
    ]
    omitted = loss.lost + loss.at_risk - len(files)
    lines = [
        f"{output.coloured(state)}: {collection}/{printable(path)}"
        for state, collection, path in loss.examples[:20]
    ]
    lines.append(
        f"Without {', '.join(loss.stores)}: {counted(loss.lost, 'file')} ({format_size(loss.lost_bytes)}) would be "
        f"gone, and {loss.at_risk:,} ({format_size(loss.at_risk_bytes)}) at risk."
    )
    data = {
        "stores": loss.stores,
        "lost": loss.lost,
        "at_risk": loss.at_risk,
        "files": files,
        "files_omitted": omitted,
    }
    return call.answer(data, lines)
