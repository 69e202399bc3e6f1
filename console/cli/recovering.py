"""The commands that prepare for the loss of the catalogue, and undo it: manifests, backup and rebuild."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click

from archops.config.units import counted, format_time
from archops.console import wording
from archops.console.cli import output
from archops.console.cli.invocation import (
    SETTING,
    TIME,
    Invocation,
    in_archive,
    loading,
    plainly,
    until_signal,
)
from archops.console.cli.running import described, job_options, progress_bar
from archops.core.errors import Refused
from archops.storage.names import printable

if TYPE_CHECKING:
    from archops.core.recovery.backups import Backup
    from archops.core.recovery.rebuild import Rebuilt


def answer_with(call: Invocation, data: dict[str, Any], lines: Sequence[str], failures: Sequence[str]) -> int:
    """Exit with 3 if there are `failures`."""
    if failures:
        data["error"] = {"code": "unfinished", "message": " ".join(f"{each}." for each in failures)}
    complaints = [f"{output.coloured('failed')}: {printable(each)}." for each in failures]
    return call.answer(data, [*lines, *complaints], 3 if failures else 0)


@click.group()
def manifests() -> None:
    """Keep the stores' own records of their contents."""


@manifests.command()
@click.option("--store", metavar="NAME", help="Only this store; a cold one is read only if it is named.")
@click.option("--anew", is_flag=True, help="Write out the whole contents again, even if all is whole.")
@in_archive
async def update(call: Invocation, store: str | None, anew: bool) -> int:
    """Check the stores' manifests, complete them, and refresh their checksum lists.

    Jobs and the worker do this by themselves. It is for a store that was away, or that has none.
    """
    from archops.core.recovery.upkeep import update_all

    found = await update_all(call.engine, store, anew=anew)
    lines = [
        f'"{each.store}": {"damaged, and written anew" if each.mended else "up to date"}; '
        f"{counted(each.segments, 'segment')} written."
        for each in found
        if not each.failure
    ]
    failures = [
        f'the manifests in "{each.store}" were left: {each.failure}' for each in found if each.failure
    ]
    return answer_with(call, {"stores": found}, lines, failures)


def _recovery_options(function: Any) -> Any:
    for option in (
        job_options,
        click.option("--no-audit", is_flag=True, help="Leave the reading of every copy for later."),
        click.option("--replace", is_flag=True, help="Set aside the catalogue that is there."),
        click.option(
            "--set", "settings", type=SETTING, multiple=True,
            help="As for `store add`, to open the stores; 2:KEY=VALUE is for the second alone.",
        ),
        click.argument("locations", metavar="LOCATION...", nargs=-1),
    ):  # fmt: skip
        function = option(function)
    return plainly(function)


def _recovered(found: "Rebuilt") -> Iterator[str]:
    if found.backup:
        yield f'Restored the backup of {format_time(found.backup.at)} from "{found.backup.store}".'
    totals = f"{counted(found.files, 'file')} in {counted(len(found.collections), 'collection')}"
    yield f"Recovered {totals}: {counted(found.versions, 'version')}, {counted(found.copies, 'copy')}."
    rows = [
        [s["name"], s["manifests"], format_time(s["written_at"]) if s["written_at"] else "-", s["location"]]
        for s in found.stores
    ]
    yield from output.table(["store", "manifests", "last written", "location"], rows)
    for problem in found.problems[:10]:
        store = f' in "{problem.store}"' if problem.store else ""
        yield f"{output.coloured(problem.verdict)}: {wording.place(problem)}{store}: {problem.reason}"
    yield from (
        f"{output.coloured('warning')}: {printable(each)}." for each in (*found.gaps, *found.warnings)
    )


def _recover(
    call: Invocation, locations: Sequence[str], settings: Any, no_audit: bool, detach: bool, bwlimit: int,
    **options: Any,
) -> int:  # fmt: skip
    with loading():
        from rich.console import Console

        from archops.core.engine import Engine
        from archops.core.jobs import dispatch
        from archops.core.operations import audit
        from archops.core.recovery.rebuild import rebuild
        from archops.core.scope import Scope, Selection
        from archops.core.surroundings import Surroundings

    if call.read_only:
        raise Refused("an archive cannot be recovered with --read-only.")

    async def work() -> int:
        with Console(stderr=True).status("reading the manifests") if sys.stderr.isatty() else nullcontext():
            found = await rebuild(call.directory, locations, dict(settings), Surroundings(), **options)
        call.say(*_recovered(found))
        data = output.plain(found) | {
            "problems_omitted": found.unknown + found.forgotten - len(found.problems)
        }
        lines, code = ["No copy has been read yet. Next: archops audit --all"], 3
        async with Engine.open(call.directory) as engine:
            request = await audit.request(engine, Selection(), all=True, leave_manifests=True)
            if detach:
                data["job"], code = await dispatch.detach(engine, request, bwlimit), 0
                lines = [
                    f"Job {data['job']} reads every copy. Follow it with: archops jobs wait {data['job']}"
                ]
            elif not no_audit:
                with progress_bar() as progress:
                    data["audit"] = result = await dispatch.run(engine, request, bwlimit, progress)
                lines, code = list(described(result)), result.exit_code
            damaged = code == 1 or found.forgotten or any(await engine.read(Scope().damage))
        code = 1 if damaged else 3 if found.gaps else code
        if code == 3:
            data["error"] = {
                "code": "unfinished",
                "message": " ".join(f"{gap}." for gap in found.gaps) or lines[-1],
            }
        return call.answer(data | {"exit_code": code}, lines, code)

    return until_signal(work)


@click.command()
@_recovery_options
def rebuild(call: Invocation, /, **options: Any) -> int:
    """Make the catalogue and the store list anew from the stores.

    Name every store. It takes files, ids, versions and digests from their manifests, and then
    reads every copy. It writes nothing to a store. Events are not in manifests: to keep those
    too, use `backup restore`.
    """
    return _recover(call, **options)


@click.group()
def backup() -> None:
    """Make, list and restore backups of the catalogue."""


def _backups(call: Invocation, found: Sequence["Backup"], word: str) -> int:
    rows = [[format_time(each.at), each.store, "failed" if each.failure else word] for each in found]
    lines = (
        output.table(["made", "store", ""], rows)
        if rows
        else ["There is none yet. Run: archops backup create"]
    )
    failures = [f'the backup of {format_time(b.at)} in "{b.store}": {b.failure}' for b in found if b.failure]
    return answer_with(call, {"backups": found}, lines, failures)


@backup.command()
@in_archive
async def create(call: Invocation) -> int:
    """Put a backup of the catalogue in the stores now, and read it back."""
    from archops.core.recovery import backups

    return _backups(call, await backups.create(call.engine), "written and read back")


@backup.command("list")
@click.option("--verify", is_flag=True, help="Read each from its store.")
@in_archive
async def list_backups(call: Invocation, verify: bool) -> int:
    """Show the backups, the newest first."""
    from archops.core.recovery import backups

    found = await call.engine.read(backups.recorded)
    found = [await backups.checked(call.engine, each) for each in found] if verify else found
    return _backups(call, found, "read and matched" if verify else "")


@backup.command()
@click.option("--before", type=TIME, help="The newest backup that is not later than this.")
@_recovery_options
def restore(call: Invocation, /, **options: Any) -> int:
    """Bring back the newest whole backup, and catch up from the manifests.

    With no LOCATION it looks in the stores of the archive's configuration. It then reads every
    copy, and writes nothing to a store.
    """
    return _recover(call, from_backup=True, **options)
