"""The commands that a newcomer meets first: init, demo and the console."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import click

from archops.console.cli import drill, output
from archops.console.cli.invocation import Invocation, loading, plainly, until_signal
from archops.console.cli.running import described
from archops.core.errors import Refused


@click.command()
@click.option("--copies", type=int, default=2, show_default=True, help="How many the default level asks for.")
@click.option(
    "--catalogue", metavar="URL", help="Like sqlite:////var/lib/archops.db, or postgresql://user@host/name."
)
@plainly
def init(call: Invocation, copies: int, catalogue: str | None) -> int:
    """Make a new archive, with a commented archive.yaml."""
    from archops.core.creation import create
    from archops.core.surroundings import Surroundings

    if call.read_only:
        raise Refused("an archive cannot be made with --read-only.")
    until_signal(lambda: create(call.directory, copies, catalogue, Surroundings()))
    lines = [
        f"Made an archive in {call.directory}. Its policy is in archive.yaml there.",
        "Next, for each place that is to hold copies: archops store add NAME DIRECTORY",
    ]
    return call.answer({"archive": str(call.directory), "copies": copies}, lines)


def open_console(call: Invocation) -> int:
    if not call.interactive:
        raise Refused("the console needs a terminal. For scripts, see: archops --help")
    with loading():
        from archops.console.tui.app import run_console

    wish = run_console(call.directory, read_only=call.read_only, ascii_only=call.ascii)
    return _demo(call, None) if wish == "demo" else drill.choose_and_play(call) if wish == "drill" else 0


@click.command()
@click.option(
    "--dir", "directory", metavar="DIR", help="Build it here, and keep it. Default: a temporary one."
)
@plainly
def demo(call: Invocation, directory: str | None) -> int:
    """Try archops on a scratch archive with real damage.

    On a terminal it opens the console. Otherwise it audits, repairs, migrates and restores, and
    prints what happened.
    """
    return _demo(call, directory)


def _demo(call: Invocation, directory: str | None) -> int:
    from archops.sim import demo

    root = Path(directory or tempfile.mkdtemp(prefix="archops-demo-")).absolute()
    try:
        if not call.interactive:
            return until_signal(lambda: _tour(call, root))
        call.say("Building a scratch archive, and damaging it...")
        until_signal(lambda: demo.build(root))
        until_signal(lambda: demo.prepare_for_console(root))
        from archops.console.tui.app import run_console

        hint = "Damage is real here, and some is still hidden. Try a to audit all, r to repair, m to migrate."
        run_console(root, read_only=call.read_only, ascii_only=call.ascii, hint=hint)
        if directory:
            call.say(f"The demo is kept. Open it again with: archops -A {root}")
        return 0
    finally:
        if not directory:
            until_signal(lambda: demo.wind_down(root))
            shutil.rmtree(root, ignore_errors=True)


async def _tour(call: Invocation, root: Path) -> int:
    from contextlib import aclosing

    from archops.sim import demo

    steps: list[dict[str, Any]] = []
    async with aclosing(demo.tour(root)) as tour:
        async for what, result in tour:
            call.say(f"\n$ {what}" if result else f"\n# {what}", *(described(result) if result else ()))
            steps += [{"command": what, **output.plain(result)}] if result else []
    total, differing = demo.differences(root)
    verdict = f"\n{total - differing:,} of {total:,} restored files are byte for byte the originals."
    return call.answer(
        {"steps": steps, "files": total, "differing": differing}, [verdict], 1 if differing else 0
    )
